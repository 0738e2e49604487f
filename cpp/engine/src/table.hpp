// Functions of a length as cubic B-splines. bobop/model/tables.py makes them.
#pragma once

#include <cmath>
#include <cstddef>
#include <vector>

namespace bobop {

// The knots are evenly spaced in the logarithm of the length.
struct Table {
  int copies =
      0;  // one, or one for each ordered pair of elements; 0 if the model has no such table
  int intervals = 0, columns = 0;
  double shortest = 0, radius = 0;
  std::size_t offset = 0;  // of [copies][intervals + 3][columns] in ModelData::parameters

  explicit operator bool() const { return copies > 0; }

  // A length's place, in intervals, is scale * log2(length) + shift.
  double scale() const { return intervals / std::log2(radius / shortest); }
  double shift() const { return -scale() * std::log2(shortest); }

  // As polynomials it is [copies][intervals + 2][4][columns]: first a straight line for lengths
  // below the shortest, and last a zero for those beyond the radius.
  std::size_t size() const { return std::size_t(copies) * (intervals + 2) * 4 * columns; }

  // Where the polynomial for a place starts. The place becomes its argument.
  template <class Real>
  std::size_t find(int copy, Real& place) const {
    const int interval = place >= 0 ? (place < Real(intervals) ? int(place) : intervals) : -1;
    place -= Real(interval > 0 ? interval : 0);
    return (std::size_t(copy) * (intervals + 2) + (interval + 1)) * 4 * columns;
  }
};

// The neighbour's and the bond's radial factors, V = first + b * second, and the further terms.
enum TableKind { neighbour_table, bond_table, pair_table, terms_table, table_kinds };

std::vector<double> polynomials(const Table& table, const double* parameters);

// The chain rule through polynomials().
void add_spline_gradient(const Table& table, const std::vector<double>& by_polynomials,
                         double* by_parameters);

}  // namespace bobop
