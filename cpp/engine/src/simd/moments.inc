// Features of orders 4 and 5, as products of moments of the Cartesian atom basis.
//
// The moment (l, d) of a bond is sum_k g_n(k) cos(j, k)^l L(u_k), for each monomial L of degree d.
// It follows from the moment (l - 1, d + 1) by one contraction with the bond's direction.

struct MomentTables {
  struct Factor {
    int parent, axis;  // a monomial is an earlier one times a component of the direction
  };
  struct Contraction {
    int from[3];  // the moment's source for each component of the direction
  };

  explicit MomentTables(const Term& term) {
    const int lmax = term.lmax;
    for (int l = 0; l <= lmax; ++l) {
      for (int d = 0; l + d <= lmax; ++d) {
        start[l][d] = static_cast<int>(multinomials.size());
        for (int rest = 0; rest <= d; ++rest) {
          for (int z = 0; z <= rest; ++z) {
            multinomials.push_back(binomial(d, rest) * binomial(rest, z));
            if (l > 0) {
              const int base = start[l - 1][d + 1];
              contractions.push_back({{base + index(rest, z), base + index(rest + 1, z),
                                       base + index(rest + 1, z + 1)}});
            } else if (d == 0) {
              factors.push_back({0, 0});
            } else {
              const int axis = rest < d ? 0 : z < rest ? 1 : 2;
              factors.push_back({start[0][d - 1] + index(rest - (axis > 0), z - (axis > 1)), axis});
            }
          }
        }
      }
    }
  }

  static int of_degree(int d) { return (d + 1) * (d + 2) / 2; }
  // Where the monomial with y^(rest - z) z^z stands within its degree.
  static int index(int rest, int z) { return rest * (rest + 1) / 2 + z; }
  static double binomial(int n, int k) { return k == 0 ? 1 : binomial(n - 1, k - 1) * n / k; }

  std::vector<Factor> factors;                 // one for each monomial, which are the first moments
  std::vector<Contraction> contractions;       // one for each further moment
  std::vector<double> multinomials;            // one for each moment
  int start[max_lmax + 1][max_lmax + 1] = {};  // of the moment (l, d)
};

// Makes one angular feature at a time from moments[slot][moment][n], as values[radial][slot].
template <class X>
class MomentProducts {
 public:
  MomentProducts() {}
  virtual ~MomentProducts() {}
  virtual void forward(int feature, const X* moments, X* values, ptrdiff_t slots) = 0;
  virtual void backward(int feature, const X* moments, const X* d_values, X* d_moments,
                        ptrdiff_t slots) = 0;
};

template <class X>
class HigherOrder final : public BodyOrder<X> {
 public:
  HigherOrder(const ModelData& model, const Term& term, Mixing<X>& mixing, const TermLayers& layers,
              int tile_slots, MomentProducts<X>* products)
      : products_(products),
        tables_(term),
        sequence_(term.powers.size()),
        mixing_(mixing),
        layers_(layers),
        nmax_(model.nmax),
        size_(static_cast<int>(tables_.factors.size())),
        moment_count_(static_cast<int>(tables_.multinomials.size())),
        rank_(layers.second < 0 ? 0 : term.rank),
        corrected_(term.corrected),
        basis_(nmax_ * size_),
        moments_(size_t(tile_slots) * nmax_ * moment_count_),
        values_(size_t(term.radial_size) * tile_slots),
        d_values_(size_t(term.radial_size) * tile_slots),
        hidden_(sequence_.size() * rank_ * tile_slots),
        d_hidden_(is_dual<X> ? sequence_.size() * rank_ * tile_slots : 0) {
    // Features with the same last power share moments, which then stay in the cache.
    auto next = sequence_.begin();
    for (int last = 0; last <= term.lmax; ++last) {
      for (size_t k = 0; k < term.powers.size(); ++k) {
        if (term.powers[k].back() == last) *next++ = static_cast<int>(k);
      }
    }
  }

  ~HigherOrder() override {}

  void begin(Slots<X>& slots) override {
    monomials_.reserve(size_t(slots.count) * size_);
    if constexpr (!is_dual<X>) d_monomials_.zeroed(size_t(slots.count) * size_);
    d_basis_.zeroed(nmax_ * size_);
    for (int s = 0; s < slots.count; ++s) {
      X* y = monomials_ + s * size_;
      y[0] = constant<X>(splat<VectorOf<X>>(1));
      for (int m = 1; m < size_; ++m) {
        y[m] = y[tables_.factors[m].parent] * slots[s].direction[tables_.factors[m].axis];
      }
    }
    product<X>({basis_, size_, 1}, {slots.weight, 1, nmax_}, {monomials_, size_, 1}, nmax_,
               slots.count, size_, Write::assign);
  }

  void forward(Slots<X>& slots, Tile tile, X* zeta, Write write) override {
    for (int s = 0; s < tile.size; ++s) fill_moments(slots, tile.begin + s, moments_of(s));
    for (const int k : sequence_) {
      products_->forward(k, moments_, values_, tile.size);
      const Family& family = layers_.first[k];
      if (rank_ > 0) {
        mixing_.forward(family, slots, tile, values_, hidden_ + k * rank_ * tile.size,
                        Write::assign);
      } else {
        mixing_.forward(family, slots, tile, values_, zeta, k == 0 ? write : Write::add);
      }
    }
    if (rank_ > 0) mixing_.forward(layers_.second, hidden_, zeta, tile.size, write);
  }

  void backward(Slots<X>& slots, Tile tile, const X* d_zeta) override {
    X* d_hidden = is_dual<X> ? d_hidden_ : hidden_;  // only a fit needs the values again
    if (rank_ > 0) mixing_.backward(layers_.second, hidden_, d_zeta, d_hidden, tile.size);
    const ptrdiff_t slot_size = nmax_ * moment_count_;
    X* d_moments = d_moments_.zeroed(tile.size * slot_size);
    for (const int k : sequence_) {
      if constexpr (is_dual<X>) products_->forward(k, moments_, values_, tile.size);
      const X* d_out = rank_ > 0 ? d_hidden + k * rank_ * tile.size : d_zeta;
      mixing_.backward(layers_.first[k], slots, tile, values_, d_out, d_values_);
      products_->backward(k, moments_, d_values_, d_moments, tile.size);
    }
    for (int s = 0; s < tile.size; ++s) {
      moments_backward(slots, tile.begin + s, moments_of(s), d_moments + s * slot_size);
    }
  }

  void finish(Slots<X>& slots) override {
    product<X>({slots.d_weight, 1, nmax_}, {d_basis_, size_, 1}, {monomials_, 1, size_}, nmax_,
               size_, slots.count, Write::add);
    if constexpr (!is_dual<X>) {
      product<X>({d_monomials_, 1, size_}, {d_basis_, 1, size_}, {slots.weight, 1, nmax_}, size_,
                 nmax_, slots.count, Write::add);
      for (int s = 0; s < slots.count; ++s) {
        const X* y = monomials_ + s * size_;
        X* d_y = d_monomials_ + s * size_;
        for (int m = size_ - 1; m > 0; --m) {
          const auto [parent, axis] = tables_.factors[m];
          slots[s].d_direction[axis] += d_y[m] * y[parent];
          d_y[parent] += d_y[m] * slots[s].direction[axis];
        }
      }
    }
  }

 private:
  X* moments_of(ptrdiff_t s) const { return moments_ + s * nmax_ * moment_count_; }

  void fill_moments(Slots<X>& slots, int slot, X* moments) const {
    const ptrdiff_t nmax = nmax_, size = size_, count = moment_count_;
    const X *basis = basis_, *y = monomials_ + slot * size;
    for (ptrdiff_t n = 0; n < nmax; ++n) {
      const X own = corrected_ ? slots.weight[slot * nmax + n] : X{};
      const X growth = slots.growth[slot * nmax + n];
      for (ptrdiff_t m = 0; m < size; ++m)
        moments[m * nmax + n] = (basis[n * size + m] - own * y[m]) * growth;
    }
    const X* u = slots[slot].direction;
    const X ux = u[0], uy = u[1], uz = u[2];
    for (ptrdiff_t m = size; m < count; ++m) {
      const int* from = tables_.contractions[m - size].from;
      const X *a = moments + from[0] * nmax, *b = moments + from[1] * nmax,
              *c = moments + from[2] * nmax;
      X* out = moments + m * nmax;
      for (ptrdiff_t n = 0; n < nmax; ++n) out[n] = a[n] * ux + b[n] * uy + c[n] * uz;
    }
  }

  void moments_backward(Slots<X>& slots, int slot, const X* moments, X* d_moments) {
    const ptrdiff_t nmax = nmax_, size = size_;
    X u[3], d_u[3];
    for (int a = 0; a < 3; ++a) {
      u[a] = slots[slot].direction[a];
      d_u[a] = slots[slot].d_direction[a];
    }
    for (ptrdiff_t m = moment_count_ - 1; m >= size; --m) {
      const int* from = tables_.contractions[m - size].from;
      const ptrdiff_t rows[3] = {from[0] * nmax, from[1] * nmax, from[2] * nmax};
      for (ptrdiff_t n = 0; n < nmax; ++n) {
        const X d = d_moments[m * nmax + n];
        BOBOP_UNROLL
        for (int a = 0; a < 3; ++a) {
          add_product(d_moments[rows[a] + n], d, u[a]);
          if constexpr (!is_dual<X>) add_product(d_u[a], d, moments[rows[a] + n]);
        }
      }
    }
    for (int a = 0; a < 3; ++a) slots[slot].d_direction[a] = d_u[a];

    const bool tabulated = slots.tabulated;
    const X* y = monomials_ + slot * size;
    X *d_y = is_dual<X> ? nullptr : d_monomials_ + slot * size, *d_basis = d_basis_;
    for (ptrdiff_t n = 0, at = slot * nmax; n < nmax; ++n, ++at) {
      const X growth = slots.growth[at], own = corrected_ ? slots.weight[at] : X{};
      X d_growth{}, d_own{};
      for (ptrdiff_t m = 0; m < size; ++m) {
        const X d_moment = d_moments[m * nmax + n], d = d_moment * growth;
        add_product(d_growth, d_moment,
                    tabulated ? basis_[n * size + m] - own * y[m] : moments[m * nmax + n]);
        add_product(d_own, d, y[m]);
        d_basis[n * size + m] += d;
        if constexpr (!is_dual<X>) d_y[m] -= d * own;
      }
      slots.d_growth[at] += d_growth;
      if (corrected_) slots.d_weight[at] -= d_own;
    }
  }

  const std::unique_ptr<MomentProducts<X>> products_;
  const MomentTables tables_;
  std::vector<int> sequence_;  // of the angular features
  Mixing<X>& mixing_;
  const TermLayers& layers_;
  const int nmax_, size_, moment_count_, rank_;  // the rank is 0 unless mixing takes two steps
  const bool corrected_;
  Buffer<X> basis_, d_basis_;          // A[n][monomial]
  Buffer<X> moments_, d_moments_;      // [slot of the tile][moment][n]
  Buffer<X> values_, d_values_;        // [radial][slot of the tile], of one angular feature
  Buffer<X> hidden_, d_hidden_;        // [angular feature][rank][slot of the tile]
  Buffer<X> monomials_, d_monomials_;  // [slot][monomial]
};
