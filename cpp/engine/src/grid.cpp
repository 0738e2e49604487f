#include "grid.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace bobop {
namespace {

using std::size_t;

constexpr double max_boxes_on_an_axis = 1e9, max_tabled_boxes_a_point = 8;

}  // namespace

Grid::Grid(const std::vector<double>& positions, double reach) : order_(positions.size() / 3) {
  if (!order_.empty()) std::copy_n(positions.begin(), 3, low_.begin());
  Vec3 high = low_;
  for (size_t k = 0; k < positions.size(); ++k) {
    low_[k % 3] = std::min(low_[k % 3], positions[k]);
    high[k % 3] = std::max(high[k % 3], positions[k]);
  }
  double total = 1;
  for (int a = 0; a < 3; ++a) {
    const double span = std::max(high[a] - low_[a], reach);
    shape_[a] = static_cast<int>(std::min(span / reach, max_boxes_on_an_axis));
    scale_[a] = shape_[a] / span;
    total *= shape_[a];
  }
  std::vector<Box> boxes(order_.size());
  for (size_t k = 0; k < boxes.size(); ++k) boxes[k] = box_of(&positions[3 * k]);
  if (total <= max_tabled_boxes_a_point * double(boxes.size() + 1)) {
    sort_by_counting(boxes);
  } else {
    sort_by_comparing(boxes);
  }
}

Grid::Box Grid::box_of(const double* position) const {
  Box box;
  for (int a = 0; a < 3; ++a) {
    box[a] = std::min(static_cast<int>((position[a] - low_[a]) * scale_[a]), shape_[a] - 1);
  }
  return box;
}

int Grid::first_in(const Box& box) const {
  return static_cast<int>(std::lower_bound(boxes_.begin(), boxes_.end(), box) - boxes_.begin());
}

void Grid::sort_by_counting(const std::vector<Box>& boxes) {
  first_.assign(size_t(shape_[0]) * shape_[1] * shape_[2] + 1, 0);
  for (const Box& box : boxes) ++first_[index(box) + 1];
  std::partial_sum(first_.begin(), first_.end(), first_.begin());
  std::vector<int> next = first_;
  for (size_t k = 0; k < boxes.size(); ++k) order_[next[index(boxes[k])]++] = static_cast<int>(k);
}

void Grid::sort_by_comparing(const std::vector<Box>& boxes) {
  std::iota(order_.begin(), order_.end(), 0);
  std::stable_sort(order_.begin(), order_.end(), [&](int i, int j) { return boxes[i] < boxes[j]; });
  for (const int point : order_) boxes_.push_back(boxes[point]);
}

}  // namespace bobop
