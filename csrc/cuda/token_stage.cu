#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>

#include "token_stage_cuda.h"

namespace vipfast {
namespace {

constexpr int kThreads = 256;
constexpr int64_t kMostBlocks = 1 << 20;  // past this the threads loop, so any batch fits the grid

// Eq. 1 and 2, an element to a thread. `stage_element` has the formula, and `TokenBatch` the
// shapes. Without the bound of one block, ptxas spills to fit more of them on a multiprocessor.
__global__ void __launch_bounds__(kThreads, 1) token_stage(TokenTables tables, TokenBatch batch) {
  const int64_t count = stage_elements(tables, batch), stride = int64_t{gridDim.x} * kThreads;
  for (int64_t i = int64_t{blockIdx.x} * kThreads + threadIdx.x; i < count; i += stride)
    stage_element(tables, batch, i);
}

void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // or the next launch would report this error again
  throw std::runtime_error(cudaGetErrorString(status));
}

}  // namespace

void check_device(int device) {
  check(cudaSetDevice(device));
  cudaFuncAttributes attributes;
  check(cudaFuncGetAttributes(&attributes, token_stage));
}

void launch_token_stage(const TokenTables& tables, const TokenBatch& batch, int device,
                        uintptr_t stream) {
  // This module has its own copy of the runtime. It shares PyTorch's primary context, and so its
  // memory and streams.
  check(cudaSetDevice(device));
  const int64_t blocks = (stage_elements(tables, batch) + kThreads - 1) / kThreads;
  token_stage<<<static_cast<unsigned>(std::min(blocks, kMostBlocks)), kThreads, 0,
                reinterpret_cast<cudaStream_t>(stream)>>>(tables, batch);
  check(cudaGetLastError());
}

}  // namespace vipfast
