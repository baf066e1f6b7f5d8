#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>

#include "token_stage_cuda.h"

namespace vipfast {
namespace {

constexpr int kWarp = 32, kMostThreads = 256;

// Eq. 1 and 2. `write_column` has the formula, and `TokenBatch` the shapes. Without the bound of
// one block, ptxas spills to fit more of them on a multiprocessor.
__global__ void __launch_bounds__(kMostThreads, 1)
    token_stage(TokenTables tables, TokenBatch batch) {
  const TokenThread me = token_thread(tables, blockIdx.x, threadIdx.x, blockDim.x);
  write_features(tables, batch, me);
  __syncthreads();
  write_tokens(tables, batch, me);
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
  const int busy =
      std::max(kBlockSensors * tables.history, token_count(tables) * token_width(tables));
  const int threads = std::min((busy + kWarp - 1) / kWarp * kWarp, kMostThreads);
  const auto blocks = static_cast<unsigned>(batch.windows * blocks_per_window(tables));
  token_stage<<<blocks, threads, 0, reinterpret_cast<cudaStream_t>(stream)>>>(tables, batch);
  check(cudaGetLastError());
}

}  // namespace vipfast
