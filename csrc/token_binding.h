// Binds the token stage to Python, the same way in the CPU and CUDA modules. Tensors arrive as
// plain addresses, so neither module needs PyTorch's headers. The caller keeps them alive.
#pragma once

#include <pybind11/pybind11.h>

#include "token_stage.h"

namespace vipfast {

using TokenLauncher = void(const TokenTables&, const TokenBatch&, int device, uintptr_t stream);

inline TokenTables token_tables(const pybind11::object& config, const pybind11::dict& addresses) {
  auto size = [&](const char* name) { return config.attr(name).cast<int>(); };
  auto floats = [&](const char* name) {
    return reinterpret_cast<const float*>(addresses[name].cast<uintptr_t>());
  };
  auto integers = [&](const char* name) { return reinterpret_cast<const int32_t*>(floats(name)); };
  TokenTables t;
#define SIZE(field) t.field = size(#field)
  SIZE(sensors), SIZE(history), SIZE(horizon), SIZE(step_seconds), SIZE(embedding_steps);
  SIZE(value_width), SIZE(location_width), SIZE(time_width), SIZE(weekday_width), SIZE(token_steps);
  SIZE(value_hidden);
#undef SIZE
#define TABLE(field) t.field = floats(#field)
  TABLE(offset), TABLE(scale), TABLE(profile_spread), TABLE(profile_basis), TABLE(profile_weights);
  TABLE(value_weight), TABLE(sensor_embedding), TABLE(time_of_day), TABLE(weekday), TABLE(position);
  TABLE(value_hidden_weight), TABLE(value_hidden_bias);
#undef TABLE
  t.rank = config.attr("seasonal").cast<bool>() ? size("profile_rank") : 0;
  t.own_path = config.attr("own_path").cast<bool>();
  t.rules = {floats("missing_codes"), static_cast<int>(pybind11::len(config.attr("missing_codes"))),
             config.attr("input_limit").cast<float>(), floats("sensor_limits")};
  t.sensor_locations = integers("sensors");
  const pybind11::object calendar = config.attr("calendar");
  const size_t days =
      calendar.attr("has_shifts").cast<bool>() ? pybind11::len(calendar.attr("day_shifts")) : 0;
  t.day_shifts = {integers("day_shifts"), calendar.attr("first_day").cast<int>(),
                  static_cast<int>(days)};
  return t;
}

template <TokenLauncher* launch>
void bind_token_stage(pybind11::module_& module) {
  pybind11::class_<TokenTables>(module, "TokenStage", pybind11::module_local())
      .def(pybind11::init(&token_tables))
      .def(
          "run",
          [](const TokenTables& tables, int64_t windows, uintptr_t values, uintptr_t last,
             uintptr_t features, uintptr_t tokens, uintptr_t recent, uintptr_t slots, int device,
             uintptr_t stream) {
            launch(tables,
                   {windows, reinterpret_cast<const float*>(values),
                    reinterpret_cast<const int64_t*>(last), reinterpret_cast<float*>(features),
                    reinterpret_cast<float*>(tokens), reinterpret_cast<float*>(recent),
                    reinterpret_cast<int32_t*>(slots)},
                   device, stream);
          },
          pybind11::call_guard<pybind11::gil_scoped_release>());
}

}  // namespace vipfast
