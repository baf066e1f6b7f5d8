#include "thread_pool.h"

#include <algorithm>
#include <chrono>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace vipfast {
namespace {

// Long enough to bridge the gap between loops and between back-to-back forecasts.
constexpr std::chrono::microseconds kSpinTime{200};
// Reading the clock costs more than a check, so it is read once for this many.
constexpr int kChecksPerClockRead = 32;

template <class Condition>
bool spin_until(Condition condition) {
  const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
  do {
    for (int i = 0; i < kChecksPerClockRead; ++i) {
      if (condition()) return true;
#ifdef __x86_64__
      _mm_pause();
#elif defined(__aarch64__)
      asm volatile("yield");
#endif
    }
  } while (std::chrono::steady_clock::now() < deadline);
  return false;
}

}  // namespace

#ifdef __x86_64__
// Two bits of the MXCSR register: one zeroes denormal results, and the other denormal inputs.
constexpr unsigned kFlushToZero = 1 << 15, kDenormalsAreZero = 1 << 6;

FlushDenormals::FlushDenormals() : saved_(_mm_getcsr()) {
  _mm_setcsr(saved_ | kFlushToZero | kDenormalsAreZero);
}
FlushDenormals::~FlushDenormals() { _mm_setcsr(saved_); }
#elif defined(__aarch64__)
// One bit of the FPCR register zeroes both denormal results and denormal inputs.
constexpr uint64_t kFlushToZero = 1 << 24;

FlushDenormals::FlushDenormals() {
  asm volatile("mrs %0, fpcr" : "=r"(saved_));
  asm volatile("msr fpcr, %0" : : "r"(saved_ | kFlushToZero) : "memory");
}
FlushDenormals::~FlushDenormals() { asm volatile("msr fpcr, %0" : : "r"(saved_) : "memory"); }
#else
FlushDenormals::FlushDenormals() = default;
FlushDenormals::~FlushDenormals() = default;
#endif

ThreadPool::~ThreadPool() {
  {
    std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  wake_.notify_all();
  for (std::thread& worker : workers_) worker.join();
}

void ThreadPool::run(Index count, Task task, const void* context) {
  while (static_cast<Index>(workers_.size()) + 1 < std::min<Index>(threads_, count))
    workers_.emplace_back(&ThreadPool::work, this, static_cast<int>(workers_.size()) + 1);
  task_ = task;
  context_ = context;
  for (int thread = 0; thread < threads_; ++thread) {
    shares_[thread].next.store(ceil_div(count * thread, threads_), std::memory_order_relaxed);
    shares_[thread].end = ceil_div(count * (thread + 1), threads_);
  }
  unfinished_ = count;
  unclaimed_ = count;
  if (sleepers_ > 0) {
    std::lock_guard lock(mutex_);
    wake_.notify_all();
  }
  drain(0);
  while (!spin_until([&] { return unfinished_ == 0; })) std::this_thread::yield();
}

void ThreadPool::drain(int thread) {
  Index left = unclaimed_;
  while (left > 0) {
    if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
    task_(context_, take_item(thread), thread);
    --unfinished_;
    left = unclaimed_;
  }
}

// There is one for every claim.
Index ThreadPool::take_item(int thread) {
  for (;; thread = (thread + 1) % threads_) {
    Share& share = shares_[thread];
    if (share.next >= share.end) continue;
    if (const Index item = share.next++; item < share.end) return item;
  }
}

void ThreadPool::work(int thread) {
  const FlushDenormals flush;
  auto called = [&] { return unclaimed_ > 0 || stopping_; };
  while (!stopping_) {
    drain(thread);
    if (spin_until(called)) continue;
    std::unique_lock lock(mutex_);
    ++sleepers_;
    if (!called()) wake_.wait(lock);
    --sleepers_;
  }
}

}  // namespace vipfast
