// An atom's extrapolation grade: its distance from the training data, in units of their extent.
#pragma once

#include "bobop/engine.hpp"

namespace bobop {

struct Grade {
  static constexpr int max_kinds = 6;

  Descriptor descriptor;
  std::vector<float> centres;     // [species][size]; empty if the model has no grade
  std::vector<float> whitenings;  // [species][size][size], each lower triangular

  double of(const Bonds& bonds, int centre) const;
};

}  // namespace bobop
