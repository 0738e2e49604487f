// The engine's Python binding. bobop/engine is its only caller.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <algorithm>

#include "bobop/engine.hpp"

namespace nb = nanobind;

namespace {

template <class T, nb::ssize_t... Shape>
using In = nb::ndarray<const T, nb::shape<Shape...>, nb::c_contig, nb::device::cpu>;
using Out = nb::ndarray<nb::numpy, double>;

Out zeros(std::initializer_list<std::size_t> shape) {
  std::size_t size = 1;
  for (const std::size_t extent : shape) size *= extent;
  double* data = new double[size]();
  return Out(data, shape,
             nb::capsule(data, [](void* p) noexcept { delete[] static_cast<double*>(p); }));
}

void require(bool lengths_match) {
  if (!lengths_match) throw nb::value_error("the arrays differ in length");
}

nb::tuple compute(bobop::Calculator& calculator, In<double, -1, 3> positions, In<int, -1> species,
                  In<double, 3, 3> cell, std::array<bool, 3> periodic, bool with_virials,
                  bool with_grades) {
  const std::size_t count = positions.shape(0);
  require(species.shape(0) == count);
  bobop::Structure structure{
      static_cast<int>(count), positions.data(), species.data(), {}, periodic};
  std::copy_n(cell.data(), 9, structure.cell.begin());
  Out forces = zeros({count, 3}), energies = zeros({count}), virial = zeros({3, 3});
  bobop::Results results{0, {}, forces.data(), energies.data()};
  Out virials = zeros({with_virials ? count : 0, 3, 3}), grades = zeros({with_grades ? count : 0});
  if (with_virials) results.atom_virials = virials.data();
  if (with_grades) results.grades = grades.data();
  {
    nb::gil_scoped_release unlocked;
    calculator.compute(structure, results);
  }
  std::copy_n(results.virial.begin(), 9, virial.data());
  return nb::make_tuple(results.energy, energies, forces, virial, virials, grades);
}

bobop::Bonds bonds_of(const In<int, -1>& centre_species, const In<int, -1>& first_bond,
                      const In<int, -1>& neighbour_species, const In<double, -1, 3>& vectors) {
  const std::size_t centres = centre_species.shape(0), bonds = vectors.shape(0);
  require(first_bond.shape(0) == centres + 1 && neighbour_species.shape(0) == bonds &&
          std::size_t(first_bond(centres)) == bonds);
  return {static_cast<int>(centres), centre_species.data(), first_bond.data(),
          neighbour_species.data(), vectors.data()};
}

nb::tuple evaluate(bobop::Fitter& fitter, In<int, -1> centre_species, In<int, -1> first_bond,
                   In<int, -1> neighbour_species, In<double, -1, 3> vectors) {
  const bobop::Bonds bonds = bonds_of(centre_species, first_bond, neighbour_species, vectors);
  const std::size_t count = vectors.shape(0);
  Out orders = zeros({count}), energies = zeros({count}), gradients = zeros({count, 3});
  {
    nb::gil_scoped_release unlocked;
    fitter.evaluate(bonds, {energies.data(), orders.data(), gradients.data()});
  }
  return nb::make_tuple(orders, energies, gradients);
}

Out differentiate(bobop::Fitter& fitter, In<int, -1> centre_species, In<int, -1> first_bond,
                  In<int, -1> neighbour_species, In<double, -1, 3> vectors,
                  In<double, -1> energy_weights, In<double, -1, 3> gradient_weights) {
  const bobop::Bonds bonds = bonds_of(centre_species, first_bond, neighbour_species, vectors);
  require(energy_weights.shape(0) == vectors.shape(0) &&
          gradient_weights.shape(0) == vectors.shape(0));
  Out gradient = zeros({fitter.parameter_count()});
  {
    nb::gil_scoped_release unlocked;
    fitter.differentiate(bonds, energy_weights.data(), gradient_weights.data(), gradient.data());
  }
  return gradient;
}

Out describe(In<int, -1> centre_species, In<int, -1> first_bond, In<int, -1> neighbour_species,
             In<double, -1, 3> vectors, double shortest, double radius, In<float, -1, -1> shares) {
  const bobop::Bonds bonds = bonds_of(centre_species, first_bond, neighbour_species, vectors);
  const int *first = bonds.first_bond, *species = bonds.neighbour_species;
  require(first[0] == 0 && std::is_sorted(first, first + bonds.centre_count + 1) &&
          std::all_of(species, species + vectors.shape(0),
                      [&](int k) { return std::size_t(k) < shares.shape(0); }));
  const bobop::Descriptor descriptor{shortest,
                                     radius,
                                     static_cast<int>(shares.shape(1)),
                                     {shares.data(), shares.data() + shares.size()}};
  std::vector<float> row(descriptor.size());
  Out values = zeros({centre_species.shape(0), row.size()});
  for (int centre = 0; centre < bonds.centre_count; ++centre) {
    descriptor.describe(bonds, centre, row.data());
    std::copy(row.begin(), row.end(), values.data() + centre * row.size());
  }
  return values;
}

}  // namespace

NB_MODULE(_native, module) {
  const nb::exception<bobop::Error> error(module, "Error", PyExc_ValueError);
  const nb::exception<bobop::Unsupported> unsupported(module, "Unsupported", error);
  nb::set_leak_warnings(false);  // calculators often live until the interpreter exits
  module.def("vector_paths", bobop::vector_paths);
  module.def("describe", describe);

  nb::class_<bobop::Model>(module, "Model")
      .def_static(
          "parse",
          [](nb::bytes content) { return bobop::Model::parse({content.c_str(), content.size()}); })
      .def_prop_ro("cutoff", &bobop::Model::cutoff)
      .def_prop_ro("energy_cutoff", &bobop::Model::energy_cutoff);

  nb::class_<bobop::Options>(module, "Options")
      .def(nb::init<>())
      .def_rw("double_precision", &bobop::Options::double_precision)
      .def_rw("threads", &bobop::Options::threads);

  nb::class_<bobop::Calculator>(module, "Calculator")
      .def(nb::init<const bobop::Model&, const bobop::Options&, double>())
      .def("compute", compute)
      .def_prop_ro("list_builds", &bobop::Calculator::list_builds);

  nb::class_<bobop::Fitter>(module, "Fitter")
      .def(nb::init<const bobop::Model&, const bobop::Options&>())
      .def_prop_ro("tensor_names", &bobop::Fitter::tensor_names)
      .def("set_parameters",
           [](bobop::Fitter& fitter, In<double, -1> parameters) {
             require(parameters.shape(0) == fitter.parameter_count());
             fitter.set_parameters(parameters.data());
           })
      .def("evaluate", evaluate)
      .def("differentiate", differentiate);
}
