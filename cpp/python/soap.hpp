// SOAP's step for a stack of tensors. bobop/training/optimiser/soap.py defines it, and owns its
// state. In torch, the step's many small operations would cost a fifth of a fit.
#pragma once

#include <cstddef>
#include <vector>

namespace bobop {

struct SoapAxis {
  std::ptrdiff_t size;
  const float* basis;  // [copies][size][size], or null for the identity
  float* covariance;   // likewise, or null if the basis is never rotated
};

struct SoapRates {
  float momentum, memory, max_step, scale;
};

struct SoapStack {
  std::ptrdiff_t copies = 0;
  std::vector<SoapAxis> axes;
  float *momentum = nullptr, *variance = nullptr;

  // Replaces the gradient by the change of each entry, and updates the state.
  void step(float* gradient, const SoapRates& rates) const;
};

}  // namespace bobop
