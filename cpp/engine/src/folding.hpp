// The parameters in the form that is cheapest to evaluate, and gradients back from that form.
#pragma once

#include "pair_layout.hpp"

namespace bobop {

struct Matrix {
  int inputs = 0, outputs = 0;
  std::vector<double> values;  // [inputs][outputs]
};

// Where a term's weights stand in Folded::matrices.
struct TermMatrices {
  int first = 0;    // plus the copy: features to zeta, or radial features to the rank
  int second = -1;  // rank and angular features to zeta, where two steps are cheaper than one

  bool factored() const { return second >= 0; }
};

struct Folded {
  // Laid out as the start of ModelData::parameters is, with each constraint applied: eta in
  // place of logit_eta, and so on.
  std::vector<double> scalars;
  PairRows pair_rows;
  // As many copies of each as the layout asks for. Order 3 takes Legendre polynomials of the
  // cosine.
  std::vector<Matrix> matrices;
  std::vector<TermMatrices> terms;
  std::array<int, pair_weight_kinds> pair_matrices{};   // where each kind's first copy stands
  std::array<std::vector<double>, table_kinds> tables;  // as polynomials
};

Folded fold(const ModelData& model, const PairLayout& layout);

// The chain rule through fold(): `gradient` is by the folded values.
void unfold_gradient(const ModelData& model, const PairLayout& layout, const Folded& gradient,
                     double* by_parameters);

}  // namespace bobop
