// Features to zeta, and back: the layers, and what each body order offers the kernel.

// One weight matrix applied to an array [inputs][columns].
template <class X>
class Linear {
 public:
  using Real = RealOf<X>;
  using V = VectorOf<X>;

  explicit Linear(const typename Weights<Real>::Pair& weights) : weights_(weights) {}

  void forward(const X* in, X* out, int columns, Write write) const {
    scalar_product(vectors(out), weights_.forward.data(), vectors(in), weights_.outputs,
                   weights_.inputs, columns * parts, write);
  }

  int inputs() const { return weights_.inputs; }

  // Gives the first `wanted` rows of d_in.
  void backward(const X* in, const X* d_out, X* d_in, int wanted, int columns, Write write,
                Buffer<V>& scratch) {
    if constexpr (is_dual<X>) add_gradient(in, d_out, columns, scratch);
    if (wanted == 0) return;
    scalar_product(vectors(d_in), weights_.backward.data(), vectors(d_out), wanted,
                   weights_.outputs, columns * parts, write);
  }

  void collect_gradient(const Layer& layer, Matrix& total) {
    if (!std::exchange(has_gradient_, false)) return;
    const Real* rows = reinterpret_cast<const Real*>(static_cast<V*>(gradient_));
    const size_t outputs = weights_.outputs, padded = output_vectors() * lanes;
    for (size_t i = 0; i < size_t(weights_.inputs); ++i) {
      for (const int row : layer.rows[i]) {
        for (size_t o = 0; row >= 0 && o < outputs; ++o) {
          total.values[row * outputs + o] += rows[i * padded + o];
        }
      }
    }
  }

 private:
  static constexpr int lanes = lane_count<X>, parts = is_dual<X> ? 2 : 1;

  static V* vectors(X* array) { return reinterpret_cast<V*>(array); }
  static const V* vectors(const X* array) { return reinterpret_cast<const V*>(array); }
  int output_vectors() const { return (weights_.outputs + lanes - 1) / lanes; }

  // The gradient is the tangent of in * d_out, summed over columns and lanes. With d_out
  // transposed, and its values and tangents swapped, that is one more matrix product.
  void add_gradient(const X* in, const X* d_out, int columns, Buffer<V>& scratch) {
    const int width = output_vectors(), depth = columns * parts * lanes;
    V* transposed = scratch.reserve(size_t(depth) * width);
    const ptrdiff_t count = columns * parts, outputs = weights_.outputs;
    for (ptrdiff_t block = 0; block < width; ++block) {
      const V* source = vectors(d_out) + block * lanes * count;
      const ptrdiff_t rows = outputs - block * lanes;
      for (ptrdiff_t k = 0; k < count; ++k) {
        V square[lanes];
        BOBOP_UNROLL
        for (int o = 0; o < lanes; ++o) square[o] = o < rows ? source[o * count + k] : V{};
        transpose(square);
        V* out = transposed + (k ^ 1) * lanes * width + block;
        BOBOP_UNROLL
        for (int lane = 0; lane < lanes; ++lane) out[lane * width] = square[lane];
      }
    }
    scalar_product<V>(gradient_.reserve(size_t(weights_.inputs) * width),
                      reinterpret_cast<const Real*>(in), scratch, weights_.inputs, depth, width,
                      std::exchange(has_gradient_, true) ? Write::add : Write::assign);
  }

  const typename Weights<Real>::Pair& weights_;
  Buffer<V> gradient_;  // [inputs][outputs, padded to whole vectors]
  bool has_gradient_ = false;
};

// In the backward steps, `in` is read only in a fit.
template <class X>
class Mixing {
 public:
  explicit Mixing(const Weights<RealOf<X>>& weights) : layers(*weights.layers) {
    for (const auto& matrix : weights.matrices) linears_.emplace_back(new Linear<X>(matrix));
  }

  BOBOP_INLINE void forward(int layer, const X* in, X* out, int columns, Write write) const {
    linears_[layer]->forward(in, out, columns, write);
  }

  BOBOP_INLINE void backward(int layer, const X* in, const X* d_out, X* d_in, int columns) {
    Linear<X>& linear = *linears_[layer];
    linear.backward(in, d_out, d_in, linear.inputs(), columns, Write::assign, scratch_);
  }

  BOBOP_INLINE void forward(const Family& family, Slots<X>& slots, Tile tile, const X* in, X* out,
                            Write write) {
    if (family.use.column >= 0) return forward_channels(family, slots, tile, in, out, write);
    forward(family.first + tile.pair, in, out, tile.size, write);
  }

  // Gives the first `wanted` rows of d_in, or by default all.
  BOBOP_INLINE void backward(const Family& family, Slots<X>& slots, Tile tile, const X* in,
                             const X* d_out, X* d_in, Write write = Write::assign,
                             int wanted = -1) {
    Linear<X>& linear = *linears_[family.first + tile.pair];
    if (wanted < 0) wanted = linear.inputs();
    if (family.use.column >= 0) {
      return backward_channels(family, slots, tile, in, d_out, d_in, write, wanted);
    }
    linear.backward(in, d_out, d_in, wanted, tile.size, write, scratch_);
  }

  void collect_gradient(Folded& total) {
    for (size_t k = 0; k < linears_.size(); ++k) {
      linears_[k]->collect_gradient(layers.all[k], total.matrices[layers.all[k].matrix]);
    }
  }

  const Layers& layers;

 private:
  using V = VectorOf<X>;

  const X* scaled(const Slots<X>& slots, Tile tile, int column, const X* in, ptrdiff_t rows) {
    const ptrdiff_t size = tile.size;
    X* out = scaled_.reserve(rows * size);
    for (int s = 0; s < size; ++s) {
      const V factor = slots[tile.begin + s].row[column];
      for (ptrdiff_t at = s; at < rows * size; at += size) out[at] = in[at] * factor;
    }
    return out;
  }

  void forward_channels(const Family& family, Slots<X>& slots, Tile tile, const X* in, X* out,
                        Write write) {
    for (int c = 0; c < family.use.copies; ++c, write = Write::add) {
      const Linear<X>& linear = *linears_[family.first + c];
      const X* inputs = scaled(slots, tile, family.use.column + c, in, linear.inputs());
      linear.forward(inputs, out, tile.size, write);
    }
  }

  void backward_channels(const Family& family, Slots<X>& slots, Tile tile, const X* in,
                         const X* d_out, X* d_in, Write write, int wanted) {
    const ptrdiff_t size = tile.size;
    for (int c = 0; c < family.use.copies; ++c, write = Write::add) {
      Linear<X>& linear = *linears_[family.first + c];
      const int column = family.use.column + c, rows = is_dual<X> ? linear.inputs() : wanted;
      const X* inputs = is_dual<X> ? scaled(slots, tile, column, in, rows) : nullptr;
      X* d_scaled = d_scaled_.reserve(rows * size);
      linear.backward(inputs, d_out, d_scaled, rows, tile.size, Write::assign, scratch_);
      for (int s = 0; s < size; ++s) {
        Slot<X>& slot = slots[tile.begin + s];
        const V factor = slot.row[column];
        for (ptrdiff_t at = s; at < wanted * size; at += size) {
          d_in[at] = write == Write::add ? d_in[at] + d_scaled[at] * factor : d_scaled[at] * factor;
        }
        if constexpr (is_dual<X>) {
          X d_factor{};
          for (ptrdiff_t at = s; at < rows * size; at += size) {
            add_product(d_factor, d_scaled[at], in[at]);
          }
          slot.add_gradient(column, d_factor);
        }
      }
    }
  }

  std::vector<std::unique_ptr<Linear<X>>> linears_;
  Buffer<V> scratch_;
  Buffer<X> scaled_, d_scaled_;  // an input times one channel of the embedding
};

// One body order, from the slots to its share of zeta[channel][slot of the tile].
template <class X>
class BodyOrder {
 public:
  BodyOrder() {}  // user-provided, so that they are compiled for this path's instructions
  virtual ~BodyOrder() {}
  virtual void begin(Slots<X>& slots) = 0;
  virtual void forward(Slots<X>& slots, Tile tile, X* zeta, Write write) = 0;
  virtual void backward(Slots<X>& slots, Tile tile, const X* d_zeta) = 0;
  virtual void finish(Slots<X>& slots) = 0;
};
