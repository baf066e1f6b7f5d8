#include "engine.h"

#include <pthread.h>

#include <stdexcept>
#include <utility>

namespace vipfast {

namespace avx512 {
extern const Kernels kKernels;
}
namespace avx2 {
extern const Kernels kKernels;
}
namespace baseline {
extern const Kernels kKernels;
}

namespace {

std::vector<std::pair<std::string, Kernels>> usable_kernels() {
  std::vector<std::pair<std::string, Kernels>> kernels;
#ifdef VIPFAST_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
      kernels.emplace_back("avx512", avx512::kKernels);
    kernels.emplace_back("avx2", avx2::kKernels);
  }
#endif
  kernels.emplace_back("baseline", baseline::kKernels);
  return kernels;
}

std::atomic<int> forks{0};
[[maybe_unused]] const int fork_hook = pthread_atfork(nullptr, nullptr, [] { ++forks; });

}  // namespace

Kernels kernels_for(const std::string& instruction_set) {
  for (const auto& [name, kernels] : usable_kernels())
    if (name == instruction_set) return kernels;
  throw std::invalid_argument("this CPU cannot run the instruction set " + instruction_set);
}

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const auto& kernel : usable_kernels()) names.push_back(kernel.first);
  return names;
}

struct Engine::Lease {
  Lease(const Dims& dims, int threads) : workspace(dims, threads) {}

  // A forked child has none of the parent's workers, so it can neither use nor join them.
  bool inherited() const { return forks_at_birth != forks; }

  const int forks_at_birth = forks;
  Workspace workspace;
};

Engine::Engine(PackedModel model, const std::string& instruction_set, int threads)
    : model_(std::move(model)), forward_(kernels_for(instruction_set).forward), threads_(threads) {
  if (threads < 1) throw std::invalid_argument("threads must be at least 1");
}

Engine::~Engine() {
  for (Lease* lease : idle_)
    if (lease && !lease->inherited()) delete lease;
}

void Engine::run(const Request& request) {
  std::unique_ptr<Lease> lease = borrow();
  const FlushDenormals flush;
  forward_(model_, request, lease->workspace);
  give_back(std::move(lease));
}

std::unique_ptr<Engine::Lease> Engine::borrow() {
  for (std::atomic<Lease*>& slot : idle_) {
    Lease* lease = slot.exchange(nullptr);
    if (lease && !lease->inherited()) return std::unique_ptr<Lease>(lease);
  }
  return std::make_unique<Lease>(model_.dims, threads_);
}

void Engine::give_back(std::unique_ptr<Lease> lease) {
  for (std::atomic<Lease*>& slot : idle_) {
    Lease* empty = nullptr;
    if (slot.compare_exchange_strong(empty, lease.get())) return void(lease.release());
  }
}

}  // namespace vipfast
