// Between rows in memory, one for each lane, and vectors that hold one number of each row.

// Of two vectors in blocks of Block lanes: the even blocks of both, or the odd ones, by turns.
template <int Block, bool Odd, class V, size_t... Lane>
BOBOP_INLINE V alternate(V a, V b, std::index_sequence<Lane...>) {
  constexpr size_t lanes = sizeof...(Lane);
#ifdef __clang__
  return __builtin_shufflevector(a, b,
                                 (Lane + Odd * Block + (Lane & Block ? lanes - Block : 0))...);
#else
  return __builtin_shuffle(a, b,
                           BitsOf<V>{(Lane + Odd * Block + (Lane & Block ? lanes - Block : 0))...});
#endif
}

// Of as many vectors as each has lanes.
template <class V, int Block = lane_count<V> / 2>
BOBOP_INLINE void transpose(V* square) {
  constexpr auto lanes = std::make_index_sequence<lane_count<V>>{};
  BOBOP_UNROLL
  for (int k = 0; k < lane_count<V>; ++k) {
    if (k & Block) continue;
    const V a = square[k], b = square[k + Block];
    square[k] = alternate<Block, false>(a, b, lanes);
    square[k + Block] = alternate<Block, true>(a, b, lanes);
  }
  if constexpr (Block > 1) transpose<V, Block / 2>(square);
}

// Both of these go on to a whole number of vectors, so rows and columns need that much room.
template <class V>
void read_rows(const RealOf<V>* const* rows, V* columns, ptrdiff_t count) {
  constexpr int N = lane_count<V>;
  for (ptrdiff_t first = 0; first < count; first += N) {
    V square[N];
    BOBOP_EACH(k) std::memcpy(&square[k], rows[k] + first, sizeof(V));
    transpose(square);
    BOBOP_EACH(k) columns[first + k] = square[k];
  }
}

template <class V>
void add_to_rows(RealOf<V>* const* rows, const V* columns, ptrdiff_t count) {
  constexpr int N = lane_count<V>;
  for (ptrdiff_t first = 0; first < count; first += N) {
    V square[N];
    BOBOP_EACH(k) square[k] = first + k < count ? columns[first + k] : V{};
    transpose(square);
    BOBOP_EACH(k) {
      V sum;
      std::memcpy(&sum, rows[k] + first, sizeof(V));
      sum += square[k];
      std::memcpy(rows[k] + first, &sum, sizeof(V));
    }
  }
}
