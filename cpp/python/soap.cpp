#include "soap.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>

#define BOBOP_INLINE inline __attribute__((always_inline))

namespace bobop {
namespace {

using std::ptrdiff_t;
using Floats = float __attribute__((vector_size(32)));
constexpr ptrdiff_t lanes = 8;

struct Strided {
  const float* data;
  ptrdiff_t row, column;
};

template <int Rows>
BOBOP_INLINE void product_rows(float* c, Strided a, const float* b, ptrdiff_t depth,
                               ptrdiff_t columns) {
  for (ptrdiff_t next = 0; next < columns; next += lanes) {
    const ptrdiff_t j = std::min(next, columns - lanes);  // the last two may overlap
    Floats sums[Rows] = {};
    for (ptrdiff_t k = 0; k < depth; ++k) {
      Floats right;
      std::memcpy(&right, b + k * columns + j, sizeof right);
      for (int i = 0; i < Rows; ++i) sums[i] += a.data[i * a.row + k * a.column] * right;
    }
    for (int i = 0; i < Rows; ++i) std::memcpy(c + i * columns + j, &sums[i], sizeof(Floats));
  }
}

// c[rows][columns] = a[rows][depth] b[depth][columns]
BOBOP_INLINE void product(float* c, Strided a, const float* b, ptrdiff_t rows, ptrdiff_t depth,
                          ptrdiff_t columns) {
  if (columns >= lanes && rows >= 6) {
    for (ptrdiff_t next = 0; next < rows; next += 6) {
      const ptrdiff_t i = std::min(next, rows - 6);
      product_rows<6>(c + i * columns, {a.data + i * a.row, a.row, a.column}, b, depth, columns);
    }
    return;
  }
  std::fill_n(c, rows * columns, 0.0f);
  for (ptrdiff_t i = 0; i < rows; ++i) {
    for (ptrdiff_t k = 0; k < depth; ++k) {
      const float left = a.data[i * a.row + k * a.column];
      for (ptrdiff_t j = 0; j < columns; ++j) c[i * columns + j] += left * b[k * columns + j];
    }
  }
}

BOBOP_INLINE float dot(const float* a, const float* b, ptrdiff_t size) {
  float sums[lanes] = {}, total = 0;
  ptrdiff_t k = 0;
  for (; k + lanes <= size; k += lanes) {
    for (ptrdiff_t lane = 0; lane < lanes; ++lane) sums[lane] += a[k + lane] * b[k + lane];
  }
  for (; k < size; ++k) total += a[k] * b[k];
  for (const float sum : sums) total += sum;
  return total;
}

BOBOP_INLINE void transpose(float* to, const float* from, ptrdiff_t rows, ptrdiff_t columns) {
  for (ptrdiff_t j = 0; j < columns; ++j) {
    for (ptrdiff_t i = 0; i < rows; ++i) to[j * rows + i] = from[i * columns + j];
  }
}

// Each product moves the first axis to the end, or the last one to the front.
BOBOP_INLINE void step_stack(const SoapStack& stack, float* gradient, const SoapRates& rates) {
  ptrdiff_t count = 1, widest = 0;
  for (const SoapAxis& axis : stack.axes) {
    count *= axis.size;
    if (axis.covariance) widest = std::max(widest, axis.size);
  }
  std::vector<float> first(count), second(count), square(widest < count ? widest * widest : 0);
  for (ptrdiff_t copy = 0; copy < stack.copies; ++copy) {
    float *now = first.data(), *next = second.data();
    std::copy_n(gradient + copy * count, count, now);
    for (const auto& [size, basis, _] : stack.axes) {
      const ptrdiff_t rest = count / size;
      basis ? product(next, {now, 1, rest}, basis + copy * size * size, rest, size, size)
            : transpose(next, now, size, rest);
      std::swap(now, next);
    }
    for (const auto& [size, _, covariances] : stack.axes) {
      const ptrdiff_t rest = count / size;
      transpose(next, now, size, rest);
      std::swap(now, next);
      if (!covariances) continue;
      if (rest > 1) product(square.data(), {now, 1, size}, now, size, rest, size);
      for (ptrdiff_t i = 0; i < size; ++i) {
        float* row = covariances + (copy * size + i) * size;
        const float *latest = rest > 1 ? &square[i * size] : now, memory = rates.memory;
        const float share = (1 - memory) * (rest > 1 ? 1 : now[i]);
        for (ptrdiff_t j = 0; j < size; ++j) row[j] = memory * row[j] + share * latest[j];
      }
    }
    float *momentum = stack.momentum + copy * count, *variance = stack.variance + copy * count;
    const auto [kept, memory, most, scale] = rates;
    for (ptrdiff_t k = 0; k < count; ++k) {
      const float slope = now[k];
      const float mean = momentum[k] += (1 - kept) * (slope - momentum[k]);
      const float square_mean = variance[k] += (1 - memory) * (slope * slope - variance[k]);
      const float ratio = mean / (std::sqrt(square_mean) + 1e-12f);
      now[k] = scale * (ratio > most ? most : ratio < -most ? -most : ratio);
    }
    for (auto axis = stack.axes.rbegin(); axis != stack.axes.rend(); ++axis) {
      const ptrdiff_t size = axis->size, rest = count / size;
      transpose(next, now, rest, size);
      if (!axis->basis) {
        std::swap(now, next);
        continue;
      }
      const float* basis = axis->basis + copy * size * size;
      if (rest > 1) product(now, {basis, size, 1}, next, size, size, rest);
      for (ptrdiff_t i = 0; rest == 1 && i < size; ++i) now[i] = dot(basis + i * size, next, size);
    }
    std::copy_n(now, count, gradient + copy * count);
  }
}

#ifdef __x86_64__
__attribute__((target("avx2,fma"))) void step_with_avx2(const SoapStack& stack, float* gradient,
                                                        const SoapRates& rates) {
  step_stack(stack, gradient, rates);
}
#endif

}  // namespace

void SoapStack::step(float* gradient, const SoapRates& rates) const {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return step_with_avx2(*this, gradient, rates);
  }
#endif
  step_stack(*this, gradient, rates);
}

}  // namespace bobop
