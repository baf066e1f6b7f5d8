// A model ready to run: it picks the instruction set and lends each caller a workspace.
#pragma once

#include <array>
#include <atomic>
#include <string>
#include <vector>

#include "workspace.h"

namespace vipfast {

// The instruction sets that this CPU runs, fastest first.
std::vector<std::string> instruction_sets();

Kernels kernels_for(const std::string& instruction_set);

class Engine {
 public:
  Engine(PackedModel model, const std::string& instruction_set, int threads);
  ~Engine();

  const Dims& dims() const { return model_.dims; }

  // Safe from several threads at once, and in a forked child.
  void run(const Request& request);

 private:
  struct Lease;
  std::unique_ptr<Lease> borrow();
  void give_back(std::unique_ptr<Lease> lease);

  const PackedModel model_;
  Forward* const forward_;
  const int threads_;
  // Atomic slots and no lock, since a fork could copy a lock while another thread holds it.
  std::array<std::atomic<Lease*>, 16> idle_{};
};

}  // namespace vipfast
