// The shape, the gain and the shift of each bond. bobop/blocks/modulation has the equations.

template <class X>
class Modulation {
 public:
  using Real = RealOf<X>;

  Modulation(const Context<X>& context, Mixing<X>& mixing, FarEndStages<X>& far_end, int tile_slots)
      : shifts(size_t(context.model.channels) * tile_slots),
        mixing_(mixing),
        far_end_(far_end),
        gaussians_(context.model.lengths, context.layout.lengths),
        tile_slots_(tile_slots),
        lengths_(context.model.lengths.size),
        inputs_(context.model.pair_weights[to_gain].inputs),
        channels_(context.model.channels),
        vector_size_(context.model.pair_vector_size),
        vector_column_(context.layout.pair_vector),
        wanted_(wanted_inputs(context.model)),
        gains_(size_t(channels_) * tile_slots),
        gained_(size_t(channels_) * tile_slots),
        d_shapes_(size_t(context.model.nmax) * tile_slots) {}

  explicit operator bool() const { return lengths_ > 0; }

  // Works out every context, and shapes the neighbours' weights.
  void begin(Slots<X>& slots, const Pass& pass, Group group) {
    const ptrdiff_t nmax = slots.nmax;
    context_.reserve(size_t(slots.count) * inputs_);
    d_context_.reserve(size_t(slots.count) * inputs_);
    shapes_.reserve(size_t(slots.count) * nmax);
    plain_.reserve(size_t(slots.count) * nmax);
    if (far_end_) far_end_.begin(slots, pass, group);
    for_each_tile(slots.runs, tile_slots_, [&](Tile tile, bool) BOBOP_INLINE_LAMBDA {
      X *context = context_of(tile), *shapes = shapes_ + tile.begin * nmax;
      gaussians_.forward(slots, tile, context);
      if (far_end_) far_end_.forward(slots, pass, tile, context + lengths_ * tile.size);
      X* vectors = context + (inputs_ - vector_size_) * tile.size;
      for (int s = 0; s < tile.size; ++s) {
        const VectorOf<X>* row = slots[tile.begin + s].row + vector_column_;
        for (ptrdiff_t k = 0; k < vector_size_; ++k)
          vectors[k * tile.size + s] = constant<X>(row[k]);
      }
      mixing_.forward(family(to_shape), slots, tile, context, shapes, Write::assign);
      X *weight = slots.weight, *plain = plain_;
      for (ptrdiff_t s = 0, at = tile.begin * nmax; s < tile.size; ++s) {
        for (ptrdiff_t n = 0; n < nmax; ++n, ++at) {
          add_product(weight[at], plain[at] = weight[at], shapes[n * tile.size + s]);
        }
      }
    });
  }

  // Multiplies zeta by its gains, and fills `shifts`.
  void forward(Slots<X>& slots, Tile tile, X* zeta) {
    X *gains = gains_, *gained = gained_;
    mixing_.forward(family(to_gain), slots, tile, context_of(tile), gains, Write::assign);
    mixing_.forward(family(to_shift), slots, tile, context_of(tile), shifts, Write::assign);
    interleaved<X>(channels_ * tile.size, [&](auto count, ptrdiff_t at) BOBOP_INLINE_LAMBDA {
      constexpr int N = decltype(count)::value;
      X factors[N];
      BOBOP_EACH(k) factors[k] = gains[at + k] * Real(log2e);
      exp2_each<N>(factors);
      BOBOP_EACH(k) {
        gains[at + k] = factors[k];
        gained[at + k] = zeta[at + k] = zeta[at + k] * factors[k];
      }
    });
  }

  // `shifts` now holds the derivatives by them. d_zeta goes back to before the gains.
  void backward(Slots<X>& slots, Tile tile, X* d_zeta) {
    X *gains = gains_, *gained = gained_;
    for (ptrdiff_t at = 0; at < channels_ * tile.size; ++at) {
      gained[at] = gained[at] * d_zeta[at];
      d_zeta[at] = d_zeta[at] * gains[at];
    }
    pull_back(to_gain, slots, tile, gained, Write::assign);
    pull_back(to_shift, slots, tile, shifts, Write::add);
  }

  // Leaves the weights, and the derivatives by them, as they would be without their shapes.
  void finish(Slots<X>& slots, const Pass& pass, Group group) {
    const ptrdiff_t nmax = slots.nmax;
    for_each_tile(slots.runs, tile_slots_, [&](Tile tile, bool costly) BOBOP_INLINE_LAMBDA {
      const X *shapes = shapes_ + tile.begin * nmax, *plain = plain_;
      X *weight = slots.weight, *d_weight = slots.d_weight, *d_shapes = d_shapes_;
      for (ptrdiff_t s = 0, at = tile.begin * nmax; s < tile.size; ++s) {
        for (ptrdiff_t n = 0; n < nmax; ++n, ++at) {
          d_shapes[n * tile.size + s] = d_weight[at] * (weight[at] = plain[at]);
          add_product(d_weight[at], d_weight[at], shapes[n * tile.size + s]);
        }
      }
      pull_back(to_shape, slots, tile, d_shapes, costly ? Write::add : Write::assign);
      const X *context = context_of(tile), *d_context = d_context_ + tile.begin * inputs_;
      if constexpr (!is_dual<X>) gaussians_.backward(slots, tile, context, d_context);
      const ptrdiff_t rest = lengths_ * tile.size;
      if (far_end_) far_end_.backward(slots, pass, tile, context + rest, d_context + rest);
      if constexpr (is_dual<X>) {
        const X* d_vectors = d_context + (inputs_ - vector_size_) * tile.size;
        for (int at = 0; at < vector_size_ * tile.size; ++at) {
          slots[tile.begin + at % tile.size].add_gradient(vector_column_ + at / tile.size,
                                                          d_vectors[at]);
        }
      }
    });
    if (far_end_) far_end_.finish(pass, group);
  }

  Buffer<X> shifts;  // [channel][slot of the tile]

 private:
  // Those whose derivatives are needed: forces come from no pair vector, and the Gaussians have no
  // parameters.
  static int wanted_inputs(const ModelData& model) {
    const int inputs = model.pair_weights[to_gain].inputs;
    if (!is_dual<X>) return inputs - model.pair_vector_size;
    return inputs > model.lengths.size ? inputs : 0;
  }

  const Family& family(PairWeightKind kind) const { return mixing_.layers.pair_weights[kind]; }

  X* context_of(Tile tile) const { return context_ + tile.begin * inputs_; }

  void pull_back(PairWeightKind kind, Slots<X>& slots, Tile tile, const X* d_out, Write write) {
    X* d_context = d_context_ + tile.begin * inputs_;
    mixing_.backward(family(kind), slots, tile, context_of(tile), d_out, d_context, write, wanted_);
  }

  Mixing<X>& mixing_;
  FarEndStages<X>& far_end_;
  const LengthGaussians<X> gaussians_;
  const int tile_slots_;
  const ptrdiff_t lengths_, inputs_, channels_, vector_size_, vector_column_;
  const int wanted_;
  Buffer<X> gains_, gained_;       // [channel][slot of the tile]
  Buffer<X> d_shapes_;             // [n][slot of the tile]
  Buffer<X> context_, d_context_;  // [tile][input][slot of the tile]
  Buffer<X> shapes_;               // [tile][n][slot of the tile]
  Buffer<X> plain_;                // [slot][n], the weights before their shapes
};
