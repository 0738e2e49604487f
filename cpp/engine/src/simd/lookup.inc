// One table, read for a whole slot of bonds, and in a fit the gradient by its polynomials.

template <class X>
class Lookup {
 public:
  using Real = RealOf<X>;
  using V = VectorOf<X>;

  // Each lane's polynomial and its argument, which moves by `rate` for each Å.
  struct Place {
    V argument, rate;
    size_t at[lane_count<X>];
  };

  Lookup(const Context<X>& context, TableKind kind)
      : table_(context.model.tables[kind]),
        polynomials_(context.weights.tables[kind]),
        kind_(kind),
        scale_(table_ ? Real(table_.scale()) : 0),
        shift_(table_ ? Real(table_.shift()) : 0) {
    if constexpr (is_dual<X>) gradient_.zeroed(table_.size());
  }

  // `pairs` is null for a table that all pairs share.
  BOBOP_INLINE Place find(const int* pairs, X length, X inverse_length) const {
    Place place;
    const V knots = log2(value_of(length)) * scale_ + shift_;
    place.rate = value_of(inverse_length) * Real(scale_ * log2e);
    for (int lane = 0; lane < lanes; ++lane) {
      Real argument = knots[lane];
      place.at[lane] = table_.find(pairs ? pairs[lane] : 0, argument);
      place.argument[lane] = argument;
    }
    return place;
  }

  // Each column's value, and its slope by the length. Within a lane, the columns fill the vector.
  void read(const Place& place, X length, X* values, V* slopes) const {
    const ptrdiff_t columns = table_.columns;
    for (ptrdiff_t first = 0; first < columns; first += lanes) {
      V value[lanes], slope[lanes];
      BOBOP_UNROLL
      for (int lane = 0; lane < lanes; ++lane) {
        V c[4];
        const Real* row = polynomials_.data() + place.at[lane] + first;
        BOBOP_UNROLL
        for (int power = 0; power < 4; ++power) {
          std::memcpy(&c[power], row + power * columns, sizeof(V));
        }
        const Real t = place.argument[lane];
        const V inner = c[3] * t + c[2], outer = inner * t + c[1];
        value[lane] = outer * t + c[0];
        slope[lane] = (c[3] * t + inner) * t + outer;
      }
      for (ptrdiff_t k = 0; k < std::min<ptrdiff_t>(lanes, columns - first); ++k) {
        V column{}, by_argument{};
        BOBOP_UNROLL
        for (int lane = 0; lane < lanes; ++lane) {
          column[lane] = value[lane][k];
          by_argument[lane] = slope[lane][k];
        }
        slopes[first + k] = by_argument * place.rate;
        values[first + k] = constant<X>(column);
        if constexpr (is_dual<X>) values[first + k].tangent = slopes[first + k] * length.tangent;
      }
    }
  }

  // `adjoint` is the energy's derivative by the column's value.
  BOBOP_INLINE void add_gradient(const Place& place, X length, int column, X adjoint) {
    const V t = place.argument, moved = adjoint.value * place.rate * length.tangent;
    const V linear = adjoint.tangent * t + moved;
    const V shares[4] = {adjoint.tangent, linear, (linear + moved) * t,
                         (linear + moved + moved) * t * t};
    for (int lane = 0; lane < lanes; ++lane) {
      Real* row = gradient_ + place.at[lane] + column;
      for (int power = 0; power < 4; ++power) row[power * table_.columns] += shares[power][lane];
    }
  }

  void collect_gradient(Folded& total) {
    for (size_t k = 0; k < table_.size(); ++k) total.tables[kind_][k] += gradient_[k];
    gradient_.zeroed(table_.size());
  }

 private:
  static constexpr int lanes = lane_count<X>;

  const Table& table_;
  const std::vector<Real>& polynomials_;
  const TableKind kind_;
  const Real scale_, shift_;
  Buffer<Real> gradient_;
};
