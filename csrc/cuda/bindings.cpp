// vipfast._cuda: the input stage for the triton backend.
#include "../token_binding.h"
#include "token_stage_cuda.h"

PYBIND11_MODULE(_cuda, module) {
  module.def("check_device", &vipfast::check_device);
  vipfast::bind_token_stage<vipfast::launch_token_stage>(module);
}
