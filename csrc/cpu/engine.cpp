#include "engine.h"

#include <pthread.h>

#include <stdexcept>
#include <utility>

namespace vipfast {

namespace avx512 {
Forward forward;
}
namespace avx2 {
Forward forward;
}
namespace baseline {
Forward forward;
}

namespace {

std::vector<std::pair<std::string, Forward*>> usable_kernels() {
  std::vector<std::pair<std::string, Forward*>> kernels;
#ifdef VIPFAST_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
      kernels.emplace_back("avx512", avx512::forward);
    kernels.emplace_back("avx2", avx2::forward);
  }
#endif
  kernels.emplace_back("baseline", baseline::forward);
  return kernels;
}

Forward* kernel_named(const std::string& name) {
  for (const auto& [candidate, forward] : usable_kernels())
    if (candidate == name) return forward;
  throw std::invalid_argument("this CPU cannot run the instruction set " + name);
}

std::atomic<int> forks{0};
[[maybe_unused]] const int fork_hook = pthread_atfork(nullptr, nullptr, [] { ++forks; });

}  // namespace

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
    : model_(std::move(model)), forward_(kernel_named(instruction_set)), threads_(threads) {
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
