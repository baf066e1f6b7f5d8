// Aligned storage for floats.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>

namespace vipfast {

using Index = std::ptrdiff_t;

constexpr Index kLine = 16;  // floats in a cache line, and in the widest vector

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

// Starts as zeros, and has a line of slack so that a vector load may start at any element.
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index size) { reserve(size); }
  Buffer(const float* contents, Index size) { std::copy_n(contents, size, reserve(size)); }

  // Growing discards the contents.
  float* reserve(Index size, bool clear = true) {
    if (size > size_) {
      const size_t bytes = static_cast<size_t>(size + kLine) * sizeof(float);
      // Huge pages spare the bridge's scattered reads a page-table walk each.
      const size_t alignment = bytes >= kHugePage ? kHugePage : kLine * sizeof(float);
      void* memory = nullptr;
      if (posix_memalign(&memory, alignment, bytes)) throw std::bad_alloc();
      data_.reset(static_cast<float*>(memory));
#ifdef MADV_HUGEPAGE
      if (alignment == kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
      if (clear) std::memset(data_.get(), 0, bytes);
      size_ = size;
    }
    return data_.get();
  }

  Index size() const { return size_; }
  float* data() { return data_.get(); }
  const float* data() const { return data_.get(); }

 private:
  static constexpr size_t kHugePage = 2 << 20;
  struct Release {
    void operator()(float* data) const { std::free(data); }
  };

  std::unique_ptr<float, Release> data_;
  Index size_ = -1;
};

}  // namespace vipfast
