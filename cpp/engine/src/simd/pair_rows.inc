// Each lane's row of the numbers that depend on its pair of elements, and the gradient by them.

template <class X>
class LaneRows {
 public:
  using Real = RealOf<X>;
  using V = VectorOf<X>;

  explicit LaneRows(const Context<X>& context) : context_(context) {
    for (int kind = 0; is_dual<X> && kind < row_kinds; ++kind) totals_[kind].zeroed(size_of(kind));
  }

  // Makes room for this many sets of lanes.
  void begin(RowKind kind, size_t count) {
    kind_ = kind;
    width_ = context_.layout.widths[kind];
    room_ = (width_ + lanes - 1) / lanes * lanes;
    values_.reserve(count * room_);
    if constexpr (is_dual<X>) gradients_.zeroed(count * room_);
  }

  BOBOP_INLINE V* values(ptrdiff_t set) const { return values_ + set * room_; }
  BOBOP_INLINE V* gradients(ptrdiff_t set) const {
    return is_dual<X> ? gradients_ + set * room_ : nullptr;
  }

  BOBOP_INLINE void read_one(ptrdiff_t set, ptrdiff_t pair) {
    const Real* row = context_.weights.pair_rows[kind_].data() + pair * width_;
    V* out = values(set);
    for (ptrdiff_t k = 0; k < width_; ++k) out[k] = splat<V>(row[k]);
  }

  BOBOP_INLINE void read_each(ptrdiff_t set, const int* pairs) {
    const Real *table = context_.weights.pair_rows[kind_].data(), *rows[lanes];
    for (int lane = 0; lane < lanes; ++lane) rows[lane] = table + pairs[lane] * width_;
    read_rows(rows, values(set), width_);
  }

  void keep_gradients(ptrdiff_t set, const int* pairs) {
    Real* rows[lanes];
    for (int lane = 0; lane < lanes; ++lane) rows[lane] = totals_[kind_] + pairs[lane] * width_;
    add_to_rows(rows, gradients(set), width_);
  }

  void collect_gradient(PairRows& total) {
    for (int kind = 0; kind < row_kinds; ++kind) {
      for (size_t k = 0; k < total[kind].size(); ++k) total[kind][k] += totals_[kind][k];
      totals_[kind].zeroed(size_of(kind));
    }
  }

 private:
  static constexpr int lanes = lane_count<X>;

  size_t size_of(int kind) const { return context_.weights.pair_rows[kind].size(); }

  const Context<X>& context_;
  RowKind kind_ = energy_rows;
  ptrdiff_t width_ = 0, room_ = 0;
  Buffer<V> values_, gradients_;
  Buffer<Real> totals_[row_kinds];
};
