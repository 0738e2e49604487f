#include "kernel.hpp"

#include <cstdlib>

namespace bobop {
namespace {

constexpr int max_threads = 1024, widest_vector_bytes = 64;

std::vector<const VectorPath*> usable_paths() {
  std::vector<const VectorPath*> paths;
#ifdef __x86_64__
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#ifdef BOBOP_EMULATE_AVX512
  if (has_avx2) paths.push_back(&avx512::path);
#else
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
    paths.push_back(&avx512::path);
  }
#endif
  if (has_avx2) paths.push_back(&avx2::path);
#endif
  paths.push_back(&portable::path);
  return paths;
}

const VectorPath& choose_path(std::string name) {
  if (const char* set = std::getenv("BOBOP_VECTOR_PATH"); set && name.empty()) name = set;
  std::string usable;
  for (const VectorPath* path : usable_paths()) {
    if (name.empty() || name == path->name) return *path;
    usable += std::string(" ") + path->name;
  }
  throw Error("no vector path '" + name + "' on this processor, which has:" + usable);
}

template <class Real>
void copy_with_spare(const std::vector<double>& from, std::vector<Real>& to) {
  to.resize(from.size() + widest_vector_bytes / sizeof(Real));
  std::copy(from.begin(), from.end(), to.begin());
}

template <class Real>
void convert(const ModelData& model, const PairLayout& layout, const Folded& folded,
             Weights<Real>& weights) {
  weights.layout = &layout;
  weights.scalars.assign(folded.scalars.begin(), folded.scalars.end());
  for (int k = 0; k < row_kinds; ++k) copy_with_spare(folded.pair_rows[k], weights.pair_rows[k]);
  for (int k = 0; k < terms_table; ++k) copy_with_spare(folded.tables[k], weights.tables[k]);
  if (!weights.layers) weights.layers.emplace(model, layout, folded);
  weights.matrices.resize(weights.layers->all.size());
  for (std::size_t k = 0; k < weights.matrices.size(); ++k) {
    const Layer& layer = weights.layers->all[k];
    const Matrix& from = folded.matrices[layer.matrix];
    auto& to = weights.matrices[k];
    const std::size_t inputs = to.inputs = static_cast<int>(layer.rows.size());
    const std::size_t outputs = to.outputs = from.outputs;
    to.forward.resize(inputs * outputs);
    to.backward.resize(inputs * outputs);
    for (std::size_t i = 0; i < inputs; ++i) {
      const auto [row, twin] = layer.rows[i];
      for (std::size_t o = 0; o < outputs; ++o) {
        const double sum =
            from.values[row * outputs + o] + (twin < 0 ? 0 : from.values[twin * outputs + o]);
        to.forward[o * inputs + i] = to.backward[i * outputs + o] = Real(sum);
      }
    }
  }
}

}  // namespace

std::vector<std::string> vector_paths() {
  std::vector<std::string> names;
  for (const VectorPath* path : usable_paths()) names.push_back(path->name);
  return names;
}

Kernels::Kernels(const ModelData& model, const Options& options, bool fitting)
    : layout(model, fitting),
      model_(model),
      path_(choose_path(options.vector_path)),
      double_precision_(options.double_precision),
      kernels_(std::clamp(options.threads, 1, max_threads)) {}

void Kernels::load(const Folded& folded) {
  if (double_precision_) {
    convert(model_, layout, folded, wide_);
  } else {
    convert(model_, layout, folded, single_);
  }
}

Kernel& Kernels::get(int thread, Mode mode) {
  auto& kernel = kernels_[thread][2 * double_precision_ + (mode == Mode::differentiate)];
  if (!kernel) {
    kernel =
        double_precision_ ? path_.wide(model_, wide_, mode) : path_.single(model_, single_, mode);
  }
  return *kernel;
}

}  // namespace bobop
