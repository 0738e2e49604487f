// A group's bonds, laid across the lanes.
//
// Slot s holds one bond of each atom of the group. Lanes that have run out of bonds get one that
// is beyond the cutoff and adds exact zeros, so an atom's result does not depend on its group.

template <class X>
struct Slot {
  X direction[3], length, inverse_length;
  X d_direction[3], d_length;
  X d_energy;  // 1, with the bond's energy weight as its tangent
  typename Cutoff<X>::Values cutoff;
  VectorOf<X> energy, order;
  int bond[lane_count<X>];  // -1 in an idle lane
  int pairs[lane_count<X>];
  const VectorOf<X>* row;  // of each lane's pair, by the columns of PairLayout
  VectorOf<X>* d_row;

  BOBOP_INLINE void add_gradient(ptrdiff_t column, X adjoint) { d_row[column] += adjoint.tangent; }
};

// The slots for one species of neighbour, or all of them if the lanes are mixed. Those from
// `costly_end` on have no bond energy.
struct Run {
  int species, pair, begin, costly_end, end;
};

template <class X>
class Slots {
 public:
  using Real = RealOf<X>;
  using V = VectorOf<X>;

  explicit Slots(Context<X>& context)
      : nmax(context.model.nmax),
        tabulated(context.model.tables[neighbour_table]),
        context_(context),
        mixed_(context.layout.mixed),
        rows_(context),
        next_(2 * context.model.species_count()) {}

  BOBOP_INLINE Slot<X>& operator[](int s) const { return slots_[s]; }

  void load(const Pass& pass, Group group) {
    plan_runs(pass, group);
    Slot<X>* slots = slots_.reserve(count);
    const V far = splat<V>(Real(1.01 * context_.model.kernel_cutoff()));
    for (int s = 0; s < count; ++s) {
      slots[s].direction[0] = constant<X>(far);
      slots[s].direction[1] = slots[s].direction[2] = X{};
      slots[s].d_energy = constant<X>(splat<V>(1));
      std::memset(slots[s].bond, -1, sizeof slots[s].bond);
    }
    for (const Run& run : runs) {
      for (int s = run.begin; s < run.end; ++s)
        std::fill_n(slots[s].pairs, lane_count<X>, run.pair);
    }
    for (int lane = 0; lane < group.size; ++lane) {
      const int centre = group.centres[lane];
      mixed_ ? load_lane<true>(pass, centre, lane) : load_lane<false>(pass, centre, lane);
    }
    read_pair_rows(pass.stage == Stage::energies ? energy_rows : moment_rows);
    for (int s = 0; s < count; ++s) {
      Slot<X>& slot = slots[s];
      X* u = slot.direction;
      slot.length = sqrt(u[0] * u[0] + u[1] * u[1] + u[2] * u[2]);
      slot.inverse_length = reciprocal(slot.length);
      for (int a = 0; a < 3; ++a) {
        u[a] = u[a] * slot.inverse_length;
        slot.d_direction[a] = X{};
      }
      slot.d_length = X{};
      slot.energy = slot.order = V{};
    }
  }

  void keep_pair_gradients() {
    const int sets = mixed_ ? count : static_cast<int>(runs.size());
    for (int k = 0; k < sets; ++k)
      rows_.keep_gradients(k, slots_[mixed_ ? k : runs[k].begin].pairs);
  }

  void collect_gradient(Folded& total) { rows_.collect_gradient(total.pair_rows); }

  void reserve_radial() {
    const size_t size = size_t(count) * nmax;
    weight.reserve(size);
    growth.reserve(size);
    d_weight.zeroed(size);
    d_growth.zeroed(size);
  }

  // Adding leaves the energies and orders as they are.
  template <Write write>
  void store(const BondResults& results) const {
    for (int s = 0; s < count; ++s) {
      const Slot<X>& slot = slots_[s];
      const X *u = slot.direction, *d_u = slot.d_direction;
      const X along = (u[0] * d_u[0] + u[1] * d_u[1] + u[2] * d_u[2]) * slot.inverse_length;
      X gradient[3];
      for (int a = 0; a < 3; ++a) {
        gradient[a] = u[a] * (slot.d_length - along) + d_u[a] * slot.inverse_length;
      }
      for (int lane = 0; lane < lane_count<X>; ++lane) {
        const ptrdiff_t bond = slot.bond[lane];
        if (bond < 0) continue;
        if constexpr (write == Write::add) {
          for (int a = 0; a < 3; ++a) results.gradients[3 * bond + a] += gradient[a][lane];
          continue;
        }
        results.energies[bond] = slot.energy[lane];
        for (int a = 0; a < 3; ++a) results.gradients[3 * bond + a] = gradient[a][lane];
        if (results.orders) results.orders[bond] = slot.order[lane];
      }
    }
  }

  const int nmax;
  const bool tabulated;  // the radial functions
  int count = 0;
  std::vector<Run> runs;
  // Each [slot][n]. weight is f chi R_n, and growth is the bond's own factor. d_growth is by the
  // logarithm of that, which is cheaper, unless it comes from a table and so may be zero.
  Buffer<X> weight, growth, d_weight, d_growth;

 private:
  void plan_runs(const Pass& pass, Group group) {
    const int species_count = mixed_ ? 1 : context_.model.species_count();
    const int centre_species = mixed_ ? 0 : pass.bonds.centre_species[group.centres[0]];
    runs.clear();
    count = 0;
    for (int species = 0; species < species_count; ++species) {
      int costly = 0, all = 0;
      for (int lane = 0; lane < group.size; ++lane) {
        const int* counts = pass.groups->class_counts(group.centres[lane]) + 2 * species;
        costly = std::max(costly, counts[0]);
        all = std::max(all, counts[0] + counts[1]);
      }
      if (all == 0) continue;
      const int pair = centre_species * species_count + species;
      runs.push_back({species, pair, count, count + costly, count + all});
      count += all;
    }
  }

  void read_pair_rows(RowKind kind) {
    rows_.begin(kind, mixed_ ? count : runs.size());
    for (size_t k = 0; k < runs.size(); ++k) {
      if (!mixed_) rows_.read_one(k, runs[k].pair);
      for (int s = runs[k].begin; s < runs[k].end; ++s) {
        if (mixed_) rows_.read_each(s, slots_[s].pairs);
        slots_[s].row = rows_.values(mixed_ ? s : k);
        slots_[s].d_row = rows_.gradients(mixed_ ? s : k);
      }
    }
  }

  template <bool Mixed>
  void load_lane(const Pass& pass, int centre, int lane) {
    const int first_pair = pass.bonds.centre_species[centre] * context_.model.species_count();
    const int* counts = pass.groups->class_counts(centre);
    int* next = next_.data();
    for (const Run& run : runs) {
      next[2 * run.species] = run.begin;
      next[2 * run.species + 1] = run.begin + counts[2 * run.species];
    }
    const double* vectors = pass.bonds.vectors;
    Slot<X>* slots = slots_;
    const int end = pass.bonds.first_bond[centre + 1];
    for (ptrdiff_t bond = pass.bonds.first_bond[centre]; bond < end; ++bond) {
      const int bond_class = pass.groups->bond_class(int(bond));
      if (bond_class == Groups::out_of_reach) continue;
      Slot<X>& slot = slots[next[bond_class]++];
      slot.bond[lane] = int(bond);
      if constexpr (Mixed) slot.pairs[lane] = first_pair + pass.bonds.neighbour_species[bond];
      for (int a = 0; a < 3; ++a) {
        Real* lanes = reinterpret_cast<Real*>(&slot.direction[a]);
        lanes[lane] = Real(vectors[3 * bond + a]);
        if constexpr (is_dual<X>) {
          lanes[lane_count<X> + lane] = Real(pass.gradient_weights[3 * bond + a]);
        }
      }
      if constexpr (is_dual<X>) slot.d_energy.tangent[lane] = Real(pass.energy_weights[bond]);
    }
  }

  Context<X>& context_;
  const bool mixed_;
  LaneRows<X> rows_;
  Buffer<Slot<X>> slots_;
  std::vector<int> next_;  // the next free slot for each class of bond
};

// Some consecutive slots of one run, which go through mixing and the heads together.
struct Tile {
  int pair, begin, size;
};

// No tile holds both slots with a bond energy and slots without.
template <class Visit>
BOBOP_INLINE void for_each_tile(const std::vector<Run>& runs, int most, const Visit& visit) {
  for (const Run& run : runs) {
    for (int s = run.begin, size; s < run.end; s += size) {
      size = std::min(most, (s < run.costly_end ? run.costly_end : run.end) - s);
      visit(Tile{run.pair, s, size}, s < run.costly_end);
    }
  }
}
