// A neighbour list with a skin, over the atoms of a structure and their periodic images.
#pragma once

#include "bobop/engine.hpp"
#include "lattice.hpp"

namespace bobop {

class NeighbourList final : private Ghosts {
 public:
  NeighbourList(double cutoff, double skin, int threads)
      : cutoff_(cutoff), reach_(cutoff + skin), threads_(threads) {}

  // The sites at their present positions. Valid until the next call.
  Neighbourhoods update(const Structure& structure);

  // A site is an atom or one of its images. Sites are ordered in space, not as the atoms are.
  std::size_t site_count() const { return sites_.size(); }
  int atom_of(std::size_t site) const { return sites_[site].atom; }
  std::int64_t builds() const { return builds_; }

 private:
  struct Site {
    int atom;
    bool is_image;
    std::array<int, 3> shift;  // in the vectors of the reduced cell
  };

  std::size_t atom_count() const override { return sites_.size(); }
  void copy_from_owners(double* rows, int width) override;
  void add_to_owners(double* rows, int width) override;

  bool still_covers(const Structure& structure, const Mat3& cell) const;
  void build(const Structure& structure, const Mat3& cell);
  void create_sites(const Structure& structure, const Mat3& reduced);
  void place_sites(const Structure& structure, const Mat3& reduced);
  void find_neighbours();

  const double cutoff_, reach_;
  const int threads_;
  std::int64_t builds_ = 0;

  bool built_ = false;
  std::array<bool, 3> built_periodic_{};
  Mat3 built_inverse_cell_{}, reduction_{};
  std::vector<double> built_positions_;

  std::vector<Site> sites_;
  std::vector<double> positions_;
  std::vector<int> species_, centres_, counts_;
  std::vector<int> homes_;  // the site of each atom itself
  std::vector<const int*> lists_;
  std::vector<std::vector<int>> pages_;
};

}  // namespace bobop
