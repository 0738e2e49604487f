#pragma once

#include "kernel.hpp"
#include "pair_terms.hpp"

namespace bobop {

constexpr double coincident_distance = 1e-4;

// The bonds of some consecutive centres.
class Chunk {
  using size_t = std::size_t;

 public:
  void gather(const ModelData& model, const Neighbourhoods& atoms, int begin, int end) {
    size_t candidates = 0;
    for (int k = begin; k < end; ++k) candidates += atoms.neighbour_counts[atoms.centres[k]];
    reserve(candidates);
    centres_.clear();
    centre_species_.clear();
    first_bond_.assign(1, 0);
    for (int k = begin; k < end; ++k) {
      const int i = atoms.centres[k];
      if (atoms.species[i] < 0) continue;
      centres_.push_back(i);
      centre_species_.push_back(atoms.species[i]);
      first_bond_.push_back(gather_centre(atoms, i, model.cutoff(), first_bond_.back()));
    }
  }

  void evaluate(const ModelData& model, const std::vector<double>& terms, Kernel& kernel,
                int lanes) {
    const size_t count = first_bond_.back();
    if (energies_.size() < count) {
      energies_.resize(count);
      gradients_.resize(3 * count);
    }
    Pass pass;
    pass.bonds = bonds();
    pass.groups = &groups_;
    pass.results = {energies_.data(), nullptr, gradients_.data()};
    groups_.plan(model, pass.bonds, lanes);
    if (!terms.empty()) clear_results(pass.bonds, pass.results);
    for (const Group& group : groups_) kernel.run(pass, group);
    if (!terms.empty()) add_pair_terms(model, terms, pass.bonds, pass.results);
  }

  void grade(const ModelData& model, double* grades) const {
    for (size_t k = 0; k < centres_.size(); ++k)
      grades[centres_[k]] = model.grade.of(bonds(), int(k));
  }

  void scatter(const ModelData& model, Results& results) const {
    const double unit = results.unit;
    for (size_t k = 0; k < centres_.size(); ++k) {
      double energy = 0, force[3] = {}, virial[9] = {};
      for (size_t bond = first_bond_[k]; bond < size_t(first_bond_[k + 1]); ++bond) {
        const double* v = &vectors_[3 * bond];
        const double* by_vector = &gradients_[3 * bond];
        const double g[3] = {unit * by_vector[0], unit * by_vector[1], unit * by_vector[2]};
        const size_t j = neighbours_[bond];
        energy += energies_[bond];
        for (int a = 0; a < 3; ++a) {
          for (int b = 0; b < 3; ++b) virial[3 * a + b] -= v[a] * g[b];
        }
        for (int a = 0; a < 3; ++a) {
          force[a] += g[a];
          results.forces[3 * j + a] -= g[a];
        }
        if (!results.atom_virials) continue;
        for (int ab = 0; ab < 9; ++ab) results.atom_virials[9 * j + ab] -= v[ab / 3] * g[ab % 3];
      }
      const size_t i = centres_[k];
      energy = unit * (energy + model.isolated_energies[centre_species_[k]]);
      results.energy += energy;
      if (results.energies) results.energies[i] += energy;
      for (int a = 0; a < 3; ++a) results.forces[3 * i + a] += force[a];
      for (int ab = 0; ab < 9; ++ab) results.virial[ab] += virial[ab];
    }
  }

 private:
  Bonds bonds() const {
    return {static_cast<int>(centres_.size()), centre_species_.data(), first_bond_.data(),
            neighbour_species_.data(), vectors_.data()};
  }

  void reserve(size_t candidates) {
    if (neighbours_.size() >= candidates) return;
    neighbours_.resize(candidates);
    neighbour_species_.resize(candidates);
    vectors_.resize(3 * candidates);
  }

  int gather_centre(const Neighbourhoods& atoms, int i, double cutoff, int first) {
    const double* positions = atoms.positions;
    const double* centre = positions + 3 * size_t(i);
    const double x = centre[0], y = centre[1], z = centre[2], cutoff_squared = cutoff * cutoff;
    const int* list = atoms.neighbours[i];
    const int* all_species = atoms.species;
    const int listed = atoms.neighbour_counts[i], mask = atoms.index_mask;
    double* vectors = vectors_.data();
    int *neighbours = neighbours_.data(), *neighbour_species = neighbour_species_.data();
    size_t count = first;
    // Every candidate is written and only those in range are kept: a branch would mispredict.
    for (int k = 0; k < listed; ++k) {
      const int j = list[k] & mask, species = all_species[j];
      const double* other = positions + 3 * size_t(j);
      const double dx = other[0] - x, dy = other[1] - y, dz = other[2] - z;
      const double squared = dx * dx + dy * dy + dz * dz;
      if (squared < coincident_distance * coincident_distance && species >= 0) {
        throw CoincidentAtoms(i, j);
      }
      vectors[3 * count] = dx;
      vectors[3 * count + 1] = dy;
      vectors[3 * count + 2] = dz;
      neighbours[count] = j;
      neighbour_species[count] = species;
      count += (squared < cutoff_squared) & (species >= 0);
    }
    return static_cast<int>(count);
  }

  std::vector<int> centres_, centre_species_, first_bond_, neighbours_, neighbour_species_;
  std::vector<double> vectors_, energies_, gradients_;
  Groups groups_;
};

}  // namespace bobop
