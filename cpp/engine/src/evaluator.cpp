// From neighbour lists to bonds, through the kernels, and back to atoms.
#include <atomic>
#include <condition_variable>
#include <mutex>

#include "kernel.hpp"
#include "pair_terms.hpp"
#include "parallel.hpp"

namespace bobop {
namespace {

using std::size_t;

constexpr double coincident_distance = 1e-4;
// A larger chunk sorts into fuller groups; a smaller one stays in the cache and shares out evenly.
constexpr int max_chunk_atoms = 256, min_chunk_atoms = 32;

// The bonds of some consecutive centres.
class Chunk {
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

// Lets chunks add their results in their own order, whichever finishes first. Each thread has two
// buffers: when early, it leaves one for another thread to add, and goes on in the second. They are
// its own so that they stay in its core's cache.
class Turns {
 public:
  explicit Turns(int threads) : turn_in_(2 * threads, free) {}

  // -1 if a thread has failed.
  int wait_for_buffer(int thread) {
    std::unique_lock<std::mutex> lock(mutex_);
    const int* own = &turn_in_[2 * thread];
    changed_.wait(lock, [&] { return own[0] == free || own[1] == free || failure_; });
    return failure_ ? -1 : 2 * thread + (own[0] != free);
  }

  template <class Add>
  void finish(int buffer, int turn, const Add& add) {
    std::unique_lock<std::mutex> lock(mutex_);
    turn_in_[buffer] = turn;
    if (turn != current_) return;
    for (auto due = turn_in_.begin() + buffer; due != turn_in_.end();
         due = std::find(turn_in_.begin(), turn_in_.end(), ++current_)) {
      lock.unlock();
      add(due - turn_in_.begin());
      lock.lock();
      *due = free;
      changed_.notify_all();
    }
  }

  void fail(std::exception_ptr failure) {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (!failure_) failure_ = std::move(failure);
    changed_.notify_all();
  }

  void rethrow_failure() const {
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  static constexpr int free = -1;

  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<int> turn_in_;  // each buffer, while it waits to be added
  int current_ = 0;
  std::exception_ptr failure_;
};

}  // namespace

CoincidentAtoms::CoincidentAtoms(int first_index, int second_index)
    : Error("atoms " + std::to_string(std::min(first_index, second_index) + 1) + " and " +
            std::to_string(std::max(first_index, second_index) + 1) + " coincide"),
      first(first_index),
      second(second_index) {}

struct Evaluator::State {
  State(const Model& source, const Options& options)
      : model(source.data()), kernels(*model, options), chunks(2 * kernels.threads()) {
    const Folded folded = fold(*model);
    kernels.load(folded);
    terms = folded.tables[terms_table];
  }

  std::shared_ptr<const ModelData> model;
  Kernels kernels;
  std::vector<Chunk> chunks;
  std::vector<double> terms;
};

Evaluator::Evaluator(const Model& model, const Options& options)
    : state_(std::make_unique<State>(model, options)) {}

Evaluator::~Evaluator() = default;

void Evaluator::compute(const Neighbourhoods& atoms, Results& results) {
  const ModelData& model = *state_->model;
  if (results.grades && model.grade.centres.empty()) throw Error("the model has no grade");
  Kernels& kernels = state_->kernels;
  const int count = atoms.centre_count, lanes = kernels.lanes();
  const int threads = std::clamp(count / min_chunk_atoms, 1, kernels.threads());
  const int rounds = count / (threads * max_chunk_atoms) + 1;
  const int chunk_atoms = (count / (rounds * threads * lanes) + 1) * lanes;

  std::atomic<int> next{0};
  std::vector<Chunk>& chunks = state_->chunks;
  Turns turns(threads);
  in_parallel(threads, [&](int thread) {
    for (int buffer; (buffer = turns.wait_for_buffer(thread)) >= 0;) {
      const int turn = next++;
      if (std::int64_t(turn) * chunk_atoms >= count) return;
      Chunk& chunk = chunks[buffer];
      const int begin = turn * chunk_atoms;
      try {
        chunk.gather(model, atoms, begin, begin + std::min(chunk_atoms, count - begin));
        chunk.evaluate(model, state_->terms, kernels.get(thread, Mode::evaluate), lanes);
        if (results.grades) chunk.grade(model, results.grades);
      } catch (...) {
        return turns.fail(std::current_exception());
      }
      turns.finish(buffer, turn, [&](size_t due) { chunks[due].scatter(model, results); });
    }
  });
  turns.rethrow_failure();
}

}  // namespace bobop
