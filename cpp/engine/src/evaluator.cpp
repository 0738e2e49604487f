// From neighbour lists to bonds, through the kernels, and back to atoms.
#include <atomic>

#include "chunk.hpp"
#include "parallel.hpp"
#include "turns.hpp"

namespace bobop {
namespace {

using std::size_t;

// A larger chunk sorts into fuller groups; a smaller one stays in the cache and shares out evenly.
constexpr int max_chunk_atoms = 256, min_chunk_atoms = 32;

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
