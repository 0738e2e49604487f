#include "table.hpp"

namespace bobop {
namespace {

using std::size_t;

// [power][which of the interval's four B-splines]
constexpr double basis[4][4] = {{1. / 6, 4. / 6, 1. / 6, 0},
                                {-0.5, 0, 0.5, 0},
                                {0.5, -1, 0.5, 0},
                                {-1. / 6, 0.5, -0.5, 1. / 6}};

// Calls visit(a polynomial's coefficients, its first spline's, the power) for every row.
template <class Visit>
void for_each_row(const Table& table, const Visit& visit) {
  const size_t columns = table.columns, intervals = table.intervals;
  for (size_t copy = 0; copy < size_t(table.copies); ++copy) {
    for (size_t row = 0; row <= intervals; ++row) {
      const size_t spline = table.offset + (copy * (intervals + 3) + (row ? row - 1 : 0)) * columns;
      for (size_t power = 0; power < (row ? 4 : 2); ++power) {
        visit(((copy * (intervals + 2) + row) * 4 + power) * columns, spline, basis[power]);
      }
    }
  }
}

}  // namespace

std::vector<double> polynomials(const Table& table, const double* parameters) {
  std::vector<double> result(table.size());
  const size_t n = table.columns;
  for_each_row(table, [&](size_t at, size_t spline, const double* shares) {
    for (size_t k = 0; k < 4; ++k) {
      for (size_t c = 0; c < n; ++c) result[at + c] += shares[k] * parameters[spline + k * n + c];
    }
  });
  return result;
}

void add_spline_gradient(const Table& table, const std::vector<double>& by_polynomials,
                         double* by_parameters) {
  const size_t n = table.columns;
  for_each_row(table, [&](size_t at, size_t spline, const double* shares) {
    for (size_t k = 0; k < 4; ++k) {
      for (size_t c = 0; c < n; ++c) {
        by_parameters[spline + k * n + c] += shares[k] * by_polynomials[at + c];
      }
    }
  });
}

}  // namespace bobop
