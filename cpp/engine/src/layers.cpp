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

Layers::Layers(const ModelData& model, const Folded& folded) {
  auto add = [&](Layer layer) {
    all.push_back(std::move(layer));
    return static_cast<int>(all.size()) - 1;
  };
  for (std::size_t t = 0; t < model.terms.size(); ++t) {
    const Term& term = model.terms[t];
    const TermMatrices where = folded.terms[t];
    auto symmetric = [&](int k) {
      return term.order == 4 && term.powers[k][0] == term.powers[k][1];
    };
    TermLayers layers;
    for (int matrix = where.first; matrix < where.first + model.ordered_pairs(); ++matrix) {
      if (term.order == 3) {
        layers.first.push_back(
            add(transposed_rows(matrix, 1, term.radial_size * term.angular_size)));
      } else if (where.factored()) {
        const int whole = add(radial_rows(matrix, term, model.nmax, false, 1, 0));
        const int half = symmetric(0) ? add(radial_rows(matrix, term, model.nmax, true, 1, 0)) : -1;
        for (int k = 0; k < term.angular_size; ++k)
          layers.first.push_back(symmetric(k) ? half : whole);
      } else {
        for (int k = 0; k < term.angular_size; ++k) {
          layers.first.push_back(
              add(radial_rows(matrix, term, model.nmax, symmetric(k), term.angular_size, k)));
        }
      }
    }
    if (where.factored())
      layers.second = add(transposed_rows(where.second, term.angular_size, term.rank));
    terms.push_back(std::move(layers));
  }
  for (int kind = 0; kind < pair_weight_kinds; ++kind) {
    pair_layers[kind] = static_cast<int>(all.size());
    const int inputs = model.pair_weights[kind].inputs;
    for (int pair = 0; inputs > 0 && pair < model.ordered_pairs(); ++pair) {
      add(transposed_rows(folded.pair_matrices[kind] + pair, 1, inputs));
    }
  }
}

}  // namespace bobop
