// vipfast._native: the CPU engine, for Python.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "../token_binding.h"
#include "engine.h"
#include "output_pool.h"
#include "training_binding.h"

namespace py = pybind11;

namespace vipfast {
namespace {

template <class T>
using Array = py::array_t<T, py::array::c_style>;

class DictSource : public ArraySource {
 public:
  explicit DictSource(py::dict arrays) : arrays_(std::move(arrays)) {}

  const float* floats(const std::string& name, Index size) const override {
    return data<float>(name, size);
  }
  const int32_t* integers(const std::string& name, Index size) const override {
    return data<int32_t>(name, size);
  }

 private:
  template <class T>
  const T* data(const std::string& name, Index size) const {
    const py::object object = arrays_[name.c_str()];
    if (!py::isinstance<Array<T>>(object) || object.cast<py::array>().size() != size)
      throw std::invalid_argument(name + " has the wrong type, size or memory order");
    return static_cast<const T*>(object.cast<py::array>().data());
  }

  py::dict arrays_;
};

Dims dims_of(const py::object& config) {
  Dims d;
#define READ(field) d.field = config.attr(#field).cast<decltype(d.field)>()
  READ(locations), READ(sensors), READ(history), READ(horizon), READ(step_seconds);
  READ(value_width), READ(location_width), READ(time_width), READ(weekday_width);
  READ(embedding_steps), READ(key_widths), READ(feed_forward), READ(temporal_layers);
  READ(spatial_layers), READ(head_width), READ(dense_rank), READ(profile_rank), READ(seasonal);
  READ(token_steps), READ(own_path), READ(network_term), READ(level_gain), READ(never_negative);
  READ(value_hidden), READ(missing_codes), READ(input_limit);
#undef READ
  return d;
}

struct BoundEngine : Engine {
  using Engine::Engine;
  std::shared_ptr<OutputPool> outputs = std::make_shared<OutputPool>();
};

// An array's hold on its buffer. The array may outlive the engine.
struct Loan {
  std::weak_ptr<OutputPool> lender;
  std::unique_ptr<Buffer> buffer;

  ~Loan() {
    if (const auto pool = lender.lock()) pool->give_back(std::move(buffer));
  }
};

Array<float> new_forecast(BoundEngine& engine, Index batch) {
  const std::vector<Index> shape{batch, engine.dims().horizon, engine.dims().locations};
  const Index size = shape[0] * shape[1] * shape[2];
  if (size < OutputPool::kFewest || size > OutputPool::kMost) return Array<float>(shape);
  auto* loan = new Loan{engine.outputs, engine.outputs->take(size)};
  const py::capsule owner(loan, [](void* ended) { delete static_cast<Loan*>(ended); });
  return Array<float>(shape, loan->buffer->data(), owner);
}

Array<float> run(BoundEngine& engine, const Array<float>& values, const Array<int64_t>& last) {
  const Dims& d = engine.dims();
  if (values.ndim() != 3 || values.shape(1) != d.history || values.shape(2) != d.sensors ||
      last.ndim() != 1 || last.shape(0) != values.shape(0))
    throw std::invalid_argument("expected values (batch, history, sensors) and last (batch)");
  Array<float> forecast = new_forecast(engine, values.shape(0));
  const Request request{values.data(), last.data(), forecast.mutable_data(), values.shape(0)};
  {
    const py::gil_scoped_release unlocked;
    engine.run(request);
  }
  return forecast;
}

void run_token_stage(const TokenTables& tables, const TokenBatch& batch, int, uintptr_t) {
  run_token_stage_on_host(tables, batch);
}

}  // namespace

PYBIND11_MODULE(_native, module) {
  module.def("instruction_sets", &instruction_sets);
  module.def(
      "multiply_add_loop",
      [](const std::string& isa, Index iterations) {
        return kernels_for(isa).multiply_add_loop(iterations);
      },
      py::call_guard<py::gil_scoped_release>());
  bind_token_stage<run_token_stage>(module);
  bind_training_layer(module);
  py::class_<BoundEngine>(module, "Engine")
      .def(py::init(
          [](const py::object& config, py::dict arrays, const std::string& isa, int threads) {
            return std::make_unique<BoundEngine>(
                PackedModel(dims_of(config), DictSource(std::move(arrays))), isa, threads);
          }))
      .def("run", &run);
}

}  // namespace vipfast
