// Registers NEP_CPU's pair style as a LAMMPS plugin. peers.py builds it.
#include "pair_NEP.h"

namespace {

struct Registration {
  const char *lammps_version, *kind, *name, *description, *author;
  void* (*create)(void* lammps);
  void* handle;
};

void* create(void* lammps) {
  return new LAMMPS_NS::PairNEP(static_cast<LAMMPS_NS::LAMMPS*>(lammps));
}

}  // namespace

extern "C" void lammpsplugin_init(void* lammps, void* handle, void* register_function) {
  Registration registration{nullptr, "pair", "nep", "NEP", "the NEP_CPU authors", create, handle};
  reinterpret_cast<void (*)(Registration*, void*)>(register_function)(&registration, lammps);
}
