// A model's further pair terms. They may reach far beyond the bonds that the kernels see.
#pragma once

#include "model.hpp"

namespace bobop {

// Clears the results of the bonds that the kernels will pass over.
void clear_results(const Bonds& bonds, const BondResults& results);

// `table` holds the terms' polynomials.
void add_pair_terms(const ModelData& model, const std::vector<double>& table, const Bonds& bonds,
                    const BondResults& results);

// The weights are those of Fitter::differentiate.
void add_pair_term_gradient(const ModelData& model, const Bonds& bonds,
                            const double* energy_weights, const double* gradient_weights,
                            std::vector<double>& by_table);

}  // namespace bobop
