#include "layers.hpp"

namespace bobop {
namespace {

// Radial feature n has the row n * stride + offset.
Layer radial_rows(int matrix, const Term& term, int nmax, bool symmetric, int stride, int offset) {
  Layer layer{matrix, {}};
  for (int n = 0; n < term.radial_size; ++n) {
    const int mirror = symmetric ? n % nmax * nmax + n / nmax : n;
    if (n <= mirror)
      layer.rows.push_back({n * stride + offset, n < mirror ? mirror * stride + offset : -1});
  }
  return layer;
}

// The rows [inner][outer], in the order [outer][inner].
Layer transposed_rows(int matrix, int outer, int inner) {
  Layer layer{matrix, {}};
  for (int k = 0; k < outer * inner; ++k) layer.rows.push_back({k % inner * outer + k / inner, -1});
  return layer;
}

}  // namespace

Layers::Layers(const ModelData& model, const PairLayout& layout, const Folded& folded) {
  auto add = [&](Layer layer, EmbeddingUse use) {
    const Family family{static_cast<int>(all.size()), use};
    for (int copy = 0; copy < use.copies; ++copy, ++layer.matrix) all.push_back(layer);
    return family;
  };
  for (std::size_t t = 0; t < model.terms.size(); ++t) {
    const Term& term = model.terms[t];
    const TermMatrices where = folded.terms[t];
    auto symmetric = [&](int k) {
      return term.order == 4 && term.powers[k][0] == term.powers[k][1];
    };
    auto add_radial = [&](bool halved, int stride, int offset) {
      return add(radial_rows(where.first, term, model.nmax, halved, stride, offset), layout.mixing);
    };
    TermLayers layers;
    if (term.order == 3) {
      const int features = term.radial_size * term.angular_size;
      layers.first.push_back(add(transposed_rows(where.first, 1, features), layout.mixing));
    } else if (where.factored()) {
      const Family whole = add_radial(false, 1, 0);
      const Family half = symmetric(0) ? add_radial(true, 1, 0) : whole;
      for (int k = 0; k < term.angular_size; ++k)
        layers.first.push_back(symmetric(k) ? half : whole);
      layers.second = add(transposed_rows(where.second, term.angular_size, term.rank), {1}).first;
    } else {
      for (int k = 0; k < term.angular_size; ++k) {
        layers.first.push_back(add_radial(symmetric(k), term.angular_size, k));
      }
    }
    terms.push_back(std::move(layers));
  }
  for (int kind = 0; kind < pair_weight_kinds; ++kind) {
    const int inputs = model.pair_weights[kind].inputs;
    pair_weights[kind] =
        add(transposed_rows(folded.pair_matrices[kind], 1, inputs), layout.pair_weights[kind]);
  }
}

}  // namespace bobop
