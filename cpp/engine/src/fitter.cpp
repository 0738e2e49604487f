#include "kernel.hpp"
#include "pair_terms.hpp"
#include "parallel.hpp"

namespace bobop {
namespace {

void check(const ModelData& model, const Bonds& bonds) {
  auto known = [&](int species) { return species >= 0 && species < model.species_count(); };
  const int* first = bonds.first_bond;
  const bool sound =
      first[0] == 0 && std::is_sorted(first, first + bonds.centre_count + 1) &&
      std::all_of(bonds.centre_species, bonds.centre_species + bonds.centre_count, known) &&
      std::all_of(bonds.neighbour_species, bonds.neighbour_species + first[bonds.centre_count],
                  known);
  if (!sound) throw Error("the bonds are out of order, or name an unknown species");
}

}  // namespace

struct Fitter::State {
  State(const Model& source, const Options& options)
      : model(*source.data()), kernels(model, options) {
    refold();
  }

  void refold() {
    folded = fold(model);
    kernels.load(folded);
  }

  // Returns the number of threads used. Groups are dealt out in a fixed order, so that a fit
  // with the same number of threads can be repeated exactly.
  int run(Pass pass, Mode mode) {
    check(model, pass.bonds);
    groups.plan(model, pass.bonds, kernels.lanes());
    pass.groups = &groups;
    const int threads = std::clamp(groups.size() / 2, 1, kernels.threads());
    in_parallel(threads, [&](int thread) {
      Kernel& kernel = kernels.get(thread, mode);
      for (int k = thread; k < groups.size(); k += threads) kernel.run(pass, groups[k]);
    });
    return threads;
  }

  ModelData model;
  Kernels kernels;
  Folded folded;
  Groups groups;
};

Fitter::Fitter(const Model& model, const Options& options)
    : state_(std::make_unique<State>(model, options)) {}

Fitter::~Fitter() = default;

std::vector<std::string> Fitter::tensor_names() const { return state_->model.tensor_names; }

std::size_t Fitter::parameter_count() const { return state_->model.parameters.size(); }

void Fitter::set_parameters(const double* parameters) {
  std::copy_n(parameters, parameter_count(), state_->model.parameters.begin());
  state_->refold();
}

void Fitter::evaluate(const Bonds& bonds, const BondResults& results) {
  Pass pass;
  pass.bonds = bonds;
  pass.results = results;
  const bool has_terms = bool(state_->model.tables[terms_table]);
  if (has_terms) clear_results(bonds, results);
  state_->run(pass, Mode::evaluate);
  if (has_terms) add_pair_terms(state_->model, state_->folded.tables[terms_table], bonds, results);
}

void Fitter::differentiate(const Bonds& bonds, const double* energy_weights,
                           const double* gradient_weights, double* parameter_gradient) {
  Pass pass;
  pass.bonds = bonds;
  pass.energy_weights = energy_weights;
  pass.gradient_weights = gradient_weights;
  const int threads = state_->run(pass, Mode::differentiate);

  Folded total = state_->folded;
  std::fill(total.scalars.begin(), total.scalars.end(), 0.0);
  for (Matrix& matrix : total.matrices) std::fill(matrix.values.begin(), matrix.values.end(), 0.0);
  for (auto& table : total.tables) std::fill(table.begin(), table.end(), 0.0);
  if (state_->model.tables[terms_table]) {
    add_pair_term_gradient(state_->model, bonds, energy_weights, gradient_weights,
                           total.tables[terms_table]);
  }
  for (int thread = 0; thread < threads; ++thread) {
    state_->kernels.get(thread, Mode::differentiate).collect_gradient(total);
  }
  unfold_gradient(state_->model, total, parameter_gradient);
}

}  // namespace bobop
