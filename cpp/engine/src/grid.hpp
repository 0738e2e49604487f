// Sorts points into boxes, at a cost that follows their number and not the space between them.
#pragma once

#include <cstddef>
#include <utility>
#include <vector>

#include "lattice.hpp"

namespace bobop {

// The boxes are at least as wide as the reach, so a point's neighbours lie in the 27 around it.
class Grid {
 public:
  using Box = std::array<int, 3>;

  // `positions` is [points][3].
  Grid(const std::vector<double>& positions, double reach);

  // The points in the order of their boxes, in which z runs fastest.
  const std::vector<int>& order() const { return order_; }
  const Box& shape() const { return shape_; }

  Box box_of(const double* position) const;

  // The part of that order which lies in the boxes from (x, y, low) to (x, y, high).
  std::pair<int, int> column(int x, int y, int low, int high) const {
    if (first_.empty()) return {first_in({x, y, low}), first_in({x, y, high + 1})};
    return {first_[index({x, y, low})], first_[index({x, y, high}) + 1]};
  }

 private:
  std::size_t index(const Box& box) const {
    return (std::size_t(box[0]) * shape_[1] + box[1]) * shape_[2] + box[2];
  }

  int first_in(const Box& box) const;
  void sort_by_counting(const std::vector<Box>& boxes);
  void sort_by_comparing(const std::vector<Box>& boxes);

  Box shape_;
  Vec3 low_{}, scale_;
  std::vector<int> order_;
  std::vector<int> first_;  // each box's first point, unless nearly all boxes are empty
  std::vector<Box> boxes_;  // in that case, each point's box, in order
};

}  // namespace bobop
