// Three-body features, from the atom basis in spherical harmonics.

template <class X>
class ThreeBody final : public BodyOrder<X> {
 public:
  ThreeBody(const ModelData& model, const Term& term, Mixing<X>& mixing, const TermLayers& layers,
            int tile_slots)
      : mixing_(mixing),
        layers_(layers),
        nmax_(model.nmax),
        lmax_(term.lmax),
        degrees_(lmax_ + 1),
        size_(degrees_ * degrees_),
        corrected_(term.corrected),
        tabulated_(model.tables[neighbour_table]),
        basis_(nmax_ * size_),
        d_basis_(nmax_ * size_),
        d_harmonics_(size_),
        features_(nmax_ * degrees_ * tile_slots),
        d_features_(nmax_ * degrees_ * tile_slots),
        sums_(tabulated_ ? nmax_ * degrees_ * tile_slots : 0) {
    choose_unrolled_loops<0>();
  }

  ~ThreeBody() override {}

  void begin(Slots<X>& slots) override {
    harmonics_.reserve(size_t(slots.count) * size_);
    d_sums_.reserve(size_t(slots.count) * nmax_ * degrees_);
    for (int s = 0; s < slots.count; ++s)
      angular_.forward(slots[s].direction, harmonics_ + s * size_);
    product<X>({basis_, size_, 1}, {slots.weight, 1, nmax_}, {harmonics_, size_, 1}, nmax_,
               slots.count, size_, Write::assign);
  }

  void forward(Slots<X>& slots, Tile tile, X* zeta, Write write) override {
    for (int s = 0; s < tile.size; ++s) {
      const int slot = tile.begin + s;
      const X *y = harmonics_ + slot * size_, *weight = slots.weight + slot * nmax_;
      const X* growth = slots.growth + slot * nmax_;
      tabulated_ ? forward_degree<0, true>(y, weight, growth, s, tile.size)
                 : forward_degree<0, false>(y, weight, growth, s, tile.size);
    }
    mixing_.forward(layers_.first[0], slots, tile, features_, zeta, write);
  }

  void backward(Slots<X>& slots, Tile tile, const X* d_zeta) override {
    mixing_.backward(layers_.first[0], slots, tile, features_, d_zeta, d_features_);
    (this->*features_backward_)(slots, tile);
  }

  void finish(Slots<X>& slots) override {
    const int sums = nmax_ * degrees_;
    Write write = Write::assign;
    for (const Run& run : slots.runs) {
      for (int l = 0; l <= lmax_; ++l) {
        product<X>({d_basis_ + l * l, size_, 1}, {d_sums_ + run.begin * sums + l, degrees_, sums},
                   {harmonics_ + run.begin * size_ + l * l, size_, 1}, nmax_,
                   run.costly_end - run.begin, 2 * l + 1, write);
      }
      write = Write::add;
    }
    product<X>({slots.d_weight, 1, nmax_}, {d_basis_, size_, 1}, {harmonics_, 1, size_}, nmax_,
               size_, slots.count, Write::add);
    if constexpr (!is_dual<X>) {
      for (const Run& run : slots.runs) {
        for (int s = run.begin; s < run.end; ++s) {
          const X* d_sums = s < run.costly_end ? d_sums_ + s * sums : nullptr;
          direction_degree<1>(slots.weight + s * nmax_, d_sums);
          angular_.backward(slots[s].direction, d_harmonics_, slots[s].d_direction);
        }
      }
    }
  }

 private:
  template <int L>
  void choose_unrolled_loops() {
    if (L == lmax_) {
      features_backward_ = &ThreeBody::features_backward<L + 1>;
    } else if constexpr (L < max_lmax) {
      choose_unrolled_loops<L + 1>();
    }
  }

  template <int Degrees>
  void features_backward(Slots<X>& slots, Tile tile) {
    const ptrdiff_t nmax = nmax_, size = tile.size, first = tile.begin * nmax;
    const X* growth = slots.growth + first;
    X *d_growth = slots.d_growth + first, *d_weight = slots.d_weight + first;
    X* d_sums = d_sums_ + first * Degrees;
    const bool corrected = corrected_;
    for (ptrdiff_t s = 0, at = 0; s < size; ++s) {
      const X *feature = (tabulated_ ? sums_ : features_) + s, *d_feature = d_features_ + s;
      for (ptrdiff_t n = 0; n < nmax; ++n, ++at) {
        const X factor = growth[at];
        X d_factor = d_growth[at], d_self{};
        BOBOP_UNROLL
        for (int l = 0; l < Degrees; ++l, feature += size, d_feature += size) {
          add_product(d_factor, *d_feature, *feature);
          d_self += * d_sums++ = *d_feature * factor;
        }
        d_growth[at] = d_factor;
        if (corrected) d_weight[at] -= d_self;
      }
    }
  }

  template <int L, bool KeepSums>
  BOBOP_INLINE void forward_degree(const X* y, const X* weight, const X* growth, ptrdiff_t first,
                                   ptrdiff_t stride) {
    constexpr int count = 2 * L + 1;
    X held[count];
    BOBOP_UNROLL
    for (int m = 0; m < count; ++m) held[m] = y[L * L + m];
    const X* a = basis_ + L * L;
    X* out = features_ + first;
    const ptrdiff_t size = size_, step = degrees_ * stride;
    for (ptrdiff_t n = 0, nmax = nmax_; n < nmax; ++n, a += size) {
      X sum = corrected_ ? -weight[n] : X{};
      BOBOP_UNROLL
      for (int m = 0; m < count; ++m) add_product(sum, a[m], held[m]);
      out[n * step] = sum * growth[n];
      if constexpr (KeepSums) sums_[first + n * step] = sum;
    }
    if constexpr (L < max_lmax) {
      if (L < lmax_) forward_degree<L + 1, KeepSums>(y, weight, growth, first + stride, stride);
    }
  }

  template <int L>
  BOBOP_INLINE void direction_degree(const X* weight, const X* d_sums) {
    if (L > lmax_) return;
    constexpr int count = 2 * L + 1;
    X sums[count] = {};
    const ptrdiff_t size = size_, nmax = nmax_, degrees = degrees_;
    const X *a = basis_ + L * L, *d_a = d_basis_ + L * L;
    for (ptrdiff_t n = 0; n < nmax; ++n) {
      const X factor = weight[n];
      BOBOP_UNROLL
      for (int m = 0; m < count; ++m) add_product(sums[m], d_a[n * size + m], factor);
    }
    for (ptrdiff_t n = 0; d_sums && n < nmax; ++n) {
      const X factor = d_sums[n * degrees + L];
      BOBOP_UNROLL
      for (int m = 0; m < count; ++m) add_product(sums[m], a[n * size + m], factor);
    }
    X* out = d_harmonics_ + L * L;
    BOBOP_UNROLL
    for (int m = 0; m < count; ++m) out[m] = sums[m];
    if constexpr (L < max_lmax) direction_degree<L + 1>(weight, d_sums);
  }

  Mixing<X>& mixing_;
  const TermLayers& layers_;
  const int nmax_, lmax_, degrees_, size_;
  const bool corrected_, tabulated_;
  const Harmonics<X> angular_{lmax_};
  void (ThreeBody::*features_backward_)(Slots<X>&, Tile) = nullptr;
  Buffer<X> basis_, d_basis_;  // A[n][component]
  Buffer<X> d_harmonics_;
  Buffer<X> features_, d_features_;  // [n][l][slot of the tile]
  Buffer<X> sums_;                   // the features before a tabulated growth factor
  Buffer<X> harmonics_;              // [slot][component]
  Buffer<X> d_sums_;                 // [slot][n][l], by the features before the growth factor
};
