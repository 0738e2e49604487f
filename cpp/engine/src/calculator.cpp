#include <cmath>

#include "model.hpp"
#include "neighbour_list.hpp"

namespace bobop {

struct Calculator::State {
  State(const Model& model, const Options& options, double skin)
      : species_count(model.data()->species_count()),
        evaluator(model, options),
        list(model.cutoff(), skin, options.threads) {}

  int species_count;
  Evaluator evaluator;
  NeighbourList list;
  std::vector<double> forces, energies, virials, grades;  // of each site
};

Calculator::Calculator(const Model& model, const Options& options, double skin) {
  if (!(skin >= 0 && std::isfinite(skin))) throw Error("the skin must be 0 or more");
  state_ = std::make_unique<State>(model, options, skin);
}

Calculator::~Calculator() = default;

void Calculator::set_double_precision(bool wide) { state_->evaluator.set_double_precision(wide); }

std::int64_t Calculator::list_builds() const { return state_->list.builds(); }

void Calculator::compute(const Structure& structure, Results& results) {
  State& state = *state_;
  for (int atom = 0; atom < structure.atom_count; ++atom) {
    if (structure.species[atom] >= 0 && structure.species[atom] < state.species_count) continue;
    throw Error("atom " + std::to_string(atom + 1) + " is of a species that the model lacks");
  }
  const Neighbourhoods sites = state.list.update(structure);
  state.forces.assign(3 * state.list.site_count(), 0.0);
  state.energies.assign(state.list.site_count(), 0.0);
  Results by_site{results.energy,        results.virial, state.forces.data(),
                  state.energies.data(), nullptr,        results.unit};
  if (results.atom_virials) {
    state.virials.assign(9 * state.list.site_count(), 0.0);
    by_site.atom_virials = state.virials.data();
  }
  if (results.grades) {
    state.grades.assign(state.list.site_count(), 0.0);
    by_site.grades = state.grades.data();
  }
  try {
    state.evaluator.compute(sites, by_site);
  } catch (const CoincidentAtoms& error) {
    throw CoincidentAtoms(state.list.atom_of(error.first), state.list.atom_of(error.second));
  }

  results.energy = by_site.energy;
  results.virial = by_site.virial;
  for (std::size_t site = 0; site < state.list.site_count(); ++site) {
    const std::size_t atom = state.list.atom_of(site);
    for (int a = 0; a < 3; ++a) results.forces[3 * atom + a] += state.forces[3 * site + a];
    if (results.energies) results.energies[atom] += state.energies[site];
    for (int ab = 0; results.atom_virials && ab < 9; ++ab) {
      results.atom_virials[9 * atom + ab] += state.virials[9 * site + ab];
    }
  }
  for (int k = 0; results.grades && k < sites.centre_count; ++k) {
    results.grades[state.list.atom_of(sites.centres[k])] = state.grades[sites.centres[k]];
  }
}

}  // namespace bobop
