// Binds a layer's training passes to Python. Every array's size is checked here.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/stl.h>

#include <optional>

#include "engine.h"

namespace vipfast {

class BoundLayer {
 public:
  using Floats = pybind11::array_t<float, pybind11::array::c_style>;
  // Weight and bias in turn, by `LinearPart` and then by `NormPart`.
  using Parameters = std::array<Floats, 2 * (kLinearParts + kNormParts)>;
  using Dropout = std::array<std::optional<Floats>, kNormParts>;

  // `tokens` is [sequences / interleaved][length][interleaved][width].
  BoundLayer(Floats tokens, Dropout dropout, Parameters parameters, std::vector<Index> key_widths,
             const std::string& isa, int threads, uintptr_t gomp_parallel)
      : tokens_(std::move(tokens)),
        dropout_(std::move(dropout)),
        kernels_(kernels_for(isa)),
        team_{threads, reinterpret_cast<Team::Parallel*>(gomp_parallel)},
        layer_(packed(sizes_of(parameters, std::move(key_widths)), parameters)) {
    require(threads > 0, "threads must be at least 1");
    input_.tokens = tokens_.data();
    for (int part = 0; part < kNormParts; ++part)
      if (dropout_[part])
        input_.dropout[part] = sized(*dropout_[part], layer_.sizes.sequences * layer_.sizes.width);
  }

  void forward(Floats result) {
    float* data = sized(result, tokens_.size());
    const pybind11::gil_scoped_release unlocked;
    kernels_.layer_forward(layer_, input_, data, team_);
  }

  void backward(Floats result_gradient, Floats token_gradient, Parameters gradients) {
    require(layer_.mixed.data(), "the forward pass comes first");
    const float* from = sized(result_gradient, tokens_.size());
    float* to = sized(token_gradient, tokens_.size());
    const auto sums = addresses<float>(layer_.sizes, gradients);
    const pybind11::gil_scoped_release unlocked;
    kernels_.layer_backward(layer_, input_, from, to, sums, team_);
  }

 private:
  static void require(bool condition, const char* fault) {
    if (!condition) throw std::invalid_argument(fault);
  }

  static float* sized(Floats& array, Index size) {
    require(array.size() == size, "an array of the layer has the wrong size");
    return array.mutable_data();
  }

  template <class Float>
  static LayerParameters<Float> addresses(const LayerSizes& sizes, Parameters& arrays) {
    LayerParameters<Float> found;
    Floats* pair = arrays.data();
    for (int part = 0; part < kLinearParts; ++part, pair += 2)
      found.linears[part] = {sized(pair[0], sizes.outputs(part) * sizes.inputs(part)),
                             sized(pair[1], sizes.outputs(part))};
    for (int part = 0; part < kNormParts; ++part, pair += 2)
      found.norms[part] = {sized(pair[0], sizes.width), sized(pair[1], sizes.width)};
    return found;
  }

  static TrainingLayer packed(const LayerSizes& sizes, Parameters& parameters) {
    return {sizes, addresses<const float>(sizes, parameters)};
  }

  LayerSizes sizes_of(const Parameters& parameters, std::vector<Index> key_widths) const {
    require(tokens_.ndim() == 4 && tokens_.size() > 0, "expected some tokens, with four axes");
    const LayerSizes sizes{tokens_.shape(0) * tokens_.shape(2),
                           tokens_.shape(1),
                           tokens_.shape(2),
                           tokens_.shape(3),
                           parameters[2 * kExpand + 1].size(),
                           std::move(key_widths)};
    require(sizes.heads() && sizes.width % sizes.heads() == 0, "the heads do not divide the width");
    for (Index keys : sizes.key_widths) require(keys >= 0, "a head's key width is negative");
    return sizes;
  }

  Floats tokens_;
  Dropout dropout_;
  const Kernels kernels_;
  const Team team_;
  TrainingLayer layer_;
  LayerInput input_{};
};

inline void bind_training_layer(pybind11::module_& module) {
  // A converted copy of an output would take the results with it.
  auto as_is = [](const char* name) { return pybind11::arg(name).noconvert(); };
  pybind11::class_<BoundLayer>(module, "TrainingLayer")
      .def(pybind11::init<BoundLayer::Floats, BoundLayer::Dropout, BoundLayer::Parameters,
                          std::vector<Index>, const std::string&, int, uintptr_t>())
      .def("forward", &BoundLayer::forward, as_is("result"))
      .def("backward", &BoundLayer::backward, as_is("result_gradient"), as_is("token_gradient"),
           as_is("gradients"));
}

}  // namespace vipfast
