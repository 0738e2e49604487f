// The matrices that the kernels multiply by, cut from the folded weights.
//
// Features above order 3 go through mixing one angular feature at a time, which keeps them in the
// first-level cache. Four-body ones with l1 = l2 are symmetric in (n1, n2), and only n1 <= n2 is
// computed.
#pragma once

#include "folding.hpp"

namespace bobop {

struct Layer {
  int matrix = 0;  // in Folded::matrices
  // Each input's weights are the sum of these rows of the matrix; the second may be -1.
  std::vector<std::array<int, 2>> rows;
};

// The copies of one matrix that depends on the pair of elements.
struct Family {
  int first = 0;  // in Layers::all; the others follow it
  EmbeddingUse use;
};

struct TermLayers {
  std::vector<Family> first;  // one in order 3, and otherwise one for each angular feature
  int second = -1;            // if factored; its inputs are [angular feature][rank]
};

struct Layers {
  Layers(const ModelData& model, const PairLayout& layout, const Folded& folded);

  std::vector<Layer> all;
  std::vector<TermLayers> terms;
  std::array<Family, pair_weight_kinds> pair_weights;
};

}  // namespace bobop
