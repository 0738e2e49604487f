// The vectorised core, as the rest of the engine sees it. The sources in simd/ are compiled once
// for each vector path.
#pragma once

#include <optional>

#include "groups.hpp"
#include "layers.hpp"
#include "rows.hpp"

namespace bobop {

template <class Real>
struct Weights {
  struct Pair {
    int inputs, outputs;
    std::vector<Real> forward;   // [outputs][inputs]
    std::vector<Real> backward;  // [inputs][outputs]
  };
  const PairLayout* layout = nullptr;
  std::vector<Real> scalars;
  std::array<std::vector<Real>, row_kinds> pair_rows;  // each with a vector to spare at its end
  std::optional<Layers> layers;
  std::vector<Pair> matrices;                         // one for each layer
  std::array<std::vector<Real>, table_kinds> tables;  // likewise
};

// A two-ended model takes three passes: one for each atom's moments, one for the bonds' energies,
// and one that carries the derivatives by the moments back to the bonds. Others take the second.
enum class Stage { moments, energies, moments_backward };

// What one pass over some bonds reads and writes.
struct Pass {
  Stage stage = Stage::energies;
  Bonds bonds;
  const Groups* groups = nullptr;
  BondResults results;                       // when evaluating
  const double* energy_weights = nullptr;    // when differentiating
  const double* gradient_weights = nullptr;  // likewise
  // A row for each centre, and then for any other neighbour. When differentiating, each number is
  // followed by its tangent.
  Rows *moments = nullptr, *d_moments = nullptr;
  // If so, a row of d_moments goes on with the same sums weighted by the bond's x, y and z.
  bool weighted_by_vectors = false;
};

// One thread's working memory.
class Kernel {
 public:
  virtual ~Kernel() = default;
  virtual void run(const Pass& pass, Group group) = 0;
  // Adds the gradient gathered by a differentiating kernel to `total`, and starts afresh.
  virtual void collect_gradient(Folded& total) = 0;
};

enum class Mode { evaluate, differentiate };

struct VectorPath {
  const char* name;
  int bytes;
  std::unique_ptr<Kernel> (*single)(const ModelData&, const Weights<float>&, Mode);
  std::unique_ptr<Kernel> (*wide)(const ModelData&, const Weights<double>&, Mode);
};

namespace portable {
extern const VectorPath path;
}
namespace avx2 {
extern const VectorPath path;
}
namespace avx512 {
extern const VectorPath path;
}

// The weights in the working precision, and each thread's kernels.
class Kernels {
 public:
  Kernels(const ModelData& model, const Options& options, bool fitting);
  void load(const Folded& folded);
  // Each precision has weights of its own, so the other may have yet to be loaded.
  void set_double_precision(bool wide) { double_precision_ = wide; }
  bool is_loaded() const { return double_precision_ ? bool(wide_.layers) : bool(single_.layers); }
  int lanes() const { return path_.bytes / (double_precision_ ? 8 : 4); }
  bool double_precision() const { return double_precision_; }
  int threads() const { return static_cast<int>(kernels_.size()); }
  Kernel& get(int thread, Mode mode);

  const PairLayout layout;

 private:
  const ModelData& model_;
  const VectorPath& path_;
  bool double_precision_;
  Weights<float> single_;
  Weights<double> wide_;
  std::vector<std::array<std::unique_ptr<Kernel>, 4>> kernels_;  // by precision and mode
};

}  // namespace bobop
