// The Gaussians of a tile's lengths, as values[k][slot of the tile].

template <class X>
class LengthGaussians {
 public:
  using Real = RealOf<X>;

  LengthGaussians(const Gaussians& gaussians, int column)
      : gaussians_(gaussians), column_(column) {}

  void forward(const Slots<X>& slots, Tile tile, X* values) const {
    const auto lowest = splat<VectorOf<X>>(Real(Gaussians::lowest_exponent * log2e));
    for (ptrdiff_t s = 0; s < tile.size; ++s) {
      const X t = place(slots[int(tile.begin + s)]);
      interleaved<X>(gaussians_.size, [&](auto count, ptrdiff_t first) BOBOP_INLINE_LAMBDA {
        constexpr int N = decltype(count)::value;
        X heights[N];
        BOBOP_EACH(k) {
          const X step = t - Real(first + k);
          heights[k] = at_least(step * step * Real(-Gaussians::sharpness * log2e), lowest);
        }
        exp2_each<N>(heights);
        BOBOP_EACH(k) values[(first + k) * tile.size + s] = heights[k];
      });
    }
  }

  void backward(Slots<X>& slots, Tile tile, const X* values, const X* d_values) const {
    const Real rate = Real(-2 * Gaussians::sharpness * log2e);
    for (int s = 0; s < tile.size; ++s) {
      Slot<X>& slot = slots[tile.begin + s];
      X step = place(slot), sum{};
      for (ptrdiff_t k = 0, at = s; k < gaussians_.size; ++k, at += tile.size) {
        add_product(sum, d_values[at] * values[at], step);
        step = step - Real(1);
      }
      slot.d_length += sum * slot.inverse_length * (slot.row[column_] * rate);
    }
  }

 private:
  BOBOP_INLINE X place(const Slot<X>& slot) const {
    return log2(slot.length) * slot.row[column_] + slot.row[column_ + 1];
  }

  const Gaussians& gaussians_;
  const int column_;
};
