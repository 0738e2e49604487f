// Real spherical harmonics, scaled so that sum_m Y_lm Y_lm' = P_l(cos).

// Y_lm = S_lm(z) * (Re or Im)(x + iy)^m. Component l*l is m = 0; then cosine and sine alternate.
struct HarmonicTables {
  static constexpr double root(double x) {
    double guess = x > 1 ? x : 1;
    for (int step = 0; step < 40; ++step) guess = (guess + x / guess) / 2;
    return x == 0 ? 0 : guess;
  }

  constexpr HarmonicTables() {
    for (int m = 0; m <= max_lmax; ++m) {
      diagonal[m] = m < 2 ? 1 : diagonal[m - 1] * root((2.0 * m - 1) / (2 * m));
      for (int l = m + 1; l <= max_lmax; ++l) {
        previous[l][m] = (2 * l - 1) / root(l * l - m * m);
        before[l][m] = -root(double((l - 1) * (l - 1) - m * m) / (l * l - m * m));
        slope[l][m] = root((l - m) * (l + m + 1) * (m == 0 ? 0.5 : 1));
      }
    }
  }

  // S_mm = diagonal; S_lm = previous z S_(l-1)m + before S_(l-2)m; dS_lm/dz = slope S_l(m+1)
  double diagonal[max_lmax + 1] = {};
  double previous[max_lmax + 1][max_lmax + 1] = {};
  double before[max_lmax + 1][max_lmax + 1] = {};
  double slope[max_lmax + 1][max_lmax + 1] = {};
};

constexpr HarmonicTables harmonic_tables;

template <int lmax, class X>
void harmonics(const X* u, X* y) {
  using Real = RealOf<X>;
  using V = VectorOf<X>;
  constexpr const HarmonicTables& t = harmonic_tables;
  const X ux = u[0], uy = u[1], uz = u[2];
  X cosine = constant<X>(splat<V>(1)), sine{};
  BOBOP_UNROLL
  for (int m = 0; m <= lmax; ++m) {
    X now = constant<X>(splat<V>(Real(t.diagonal[m]))), last{};
    BOBOP_UNROLL
    for (int l = m; l <= lmax; ++l) {
      if (l > m) {
        X next = uz * Real(t.previous[l][m]) * now;
        if (l > m + 1) next += last * Real(t.before[l][m]);
        last = now;
        now = next;
      }
      if (m == 0) {
        y[l * l] = now;
      } else {
        y[l * l + 2 * m - 1] = now * cosine;
        y[l * l + 2 * m] = now * sine;
      }
    }
    const X next_cosine = m == 0 ? ux : ux * cosine - uy * sine;
    sine = m == 0 ? uy : ux * sine + uy * cosine;
    cosine = next_cosine;
  }
}

template <int lmax, class X>
void harmonics_backward(const X* u, const X* d_y, X* d_u) {
  using Real = RealOf<X>;
  using V = VectorOf<X>;
  constexpr const HarmonicTables& t = harmonic_tables;
  const X ux = u[0], uy = u[1], uz = u[2];
  X d_x = d_u[0], d_yy = d_u[1], d_z = d_u[2];
  X cosine = constant<X>(splat<V>(1)), sine{};  // of m - 1
  BOBOP_UNROLL
  for (int m = 1; m <= lmax; ++m) {
    X now = constant<X>(splat<V>(Real(t.diagonal[m]))), last{};
    X d_cosine{}, d_sine{}, z_by_cosine{}, z_by_sine{};
    BOBOP_UNROLL
    for (int l = m; l <= lmax; ++l) {
      if (l > m) {
        X next = uz * Real(t.previous[l][m]) * now;
        if (l > m + 1) next += last * Real(t.before[l][m]);
        last = now;
        now = next;
      }
      const X* d = d_y + l * l + 2 * m - 1;
      add_product(d_cosine, d[0], now);
      add_product(d_sine, d[1], now);
      const X slope = now * Real(t.slope[l][m - 1]);
      add_product(z_by_cosine, d[m == 1 ? -1 : -2], slope);
      if (m > 1) add_product(z_by_sine, d[-1], slope);
    }
    d_x += (d_cosine * cosine + d_sine * sine) * Real(m);
    d_yy += (d_sine * cosine - d_cosine * sine) * Real(m);
    d_z += z_by_cosine * cosine + z_by_sine * sine;
    const X next_cosine = ux * cosine - uy * sine;
    sine = ux * sine + uy * cosine;
    cosine = next_cosine;
  }
  d_u[0] = d_x;
  d_u[1] = d_yy;
  d_u[2] = d_z;
}

// The two functions above, for a degree that is known only at run time.
template <class X>
struct Harmonics {
  explicit Harmonics(int lmax) { choose<0>(lmax); }

  void (*forward)(const X* u, X* y) = nullptr;
  void (*backward)(const X* u, const X* d_y, X* d_u) = nullptr;  // not in a fit

 private:
  template <int L>
  void choose(int lmax) {
    if (L == lmax) {
      forward = harmonics<L, X>;
      if constexpr (!is_dual<X>) backward = harmonics_backward<L, X>;
    } else if constexpr (L < max_lmax) {
      choose<L + 1>(lmax);
    }
  }
};
