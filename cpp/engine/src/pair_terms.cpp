#include "pair_terms.hpp"

namespace bobop {
namespace {

using std::size_t;

// Calls visit(bond, its vector, where its polynomial starts, the argument t, dt/dr / r).
template <class Visit>
void for_each_bond(const ModelData& model, const Bonds& bonds, const Visit& visit) {
  const Table& table = model.tables[terms_table];
  const double scale = table.scale(), shift = table.shift(), rate = scale / std::log(2.0);
  for (int centre = 0; centre < bonds.centre_count; ++centre) {
    const int first_pair = bonds.centre_species[centre] * model.species_count();
    for (size_t k = bonds.first_bond[centre]; k < size_t(bonds.first_bond[centre + 1]); ++k) {
      const double* v = bonds.vectors + 3 * k;
      const double squared = v[0] * v[0] + v[1] * v[1] + v[2] * v[2];
      double t = scale / 2 * std::log2(squared) + shift;
      const size_t at = table.find(first_pair + bonds.neighbour_species[k], t);
      visit(k, v, at, t, rate / squared);
    }
  }
}

}  // namespace

void clear_results(const Bonds& bonds, const BondResults& results) {
  const size_t count = bonds.first_bond[bonds.centre_count];
  std::fill_n(results.energies, count, 0.0);
  std::fill_n(results.gradients, 3 * count, 0.0);
  if (results.orders) std::fill_n(results.orders, count, 0.0);
}

void add_pair_terms(const ModelData& model, const std::vector<double>& table, const Bonds& bonds,
                    const BondResults& results) {
  for_each_bond(model, bonds, [&](size_t k, const double* v, size_t at, double t, double rate) {
    const double* c = &table[at];
    results.energies[k] += ((c[3] * t + c[2]) * t + c[1]) * t + c[0];
    const double slope = ((3 * c[3] * t + 2 * c[2]) * t + c[1]) * rate;
    for (int a = 0; a < 3; ++a) results.gradients[3 * k + a] += slope * v[a];
  });
}

void add_pair_term_gradient(const ModelData& model, const Bonds& bonds,
                            const double* energy_weights, const double* gradient_weights,
                            std::vector<double>& by_table) {
  for_each_bond(model, bonds, [&](size_t k, const double* v, size_t at, double t, double rate) {
    const double* w = gradient_weights + 3 * k;
    const double by_value = energy_weights[k];
    const double by_slope = (w[0] * v[0] + w[1] * v[1] + w[2] * v[2]) * rate;
    by_table[at] += by_value;
    by_table[at + 1] += by_value * t + by_slope;
    by_table[at + 2] += (by_value * t + 2 * by_slope) * t;
    by_table[at + 3] += (by_value * t + 3 * by_slope) * t * t;
  });
}

}  // namespace bobop
