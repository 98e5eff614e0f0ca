#include "ring_watcher.h"

#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <cstring>
#include <utility>

#include "arguments.h"
#include "loop_handles.h"
#include "mapping.h"
#include "word_list.h"

namespace argo {
namespace {

struct Naps {
  uint32_t microseconds;
  uint32_t count;
};

}  // namespace

class RingWatcher::Thread : public LoopHandles {
 public:
  Thread(const Napi::Function& callback, std::vector<Naps> schedule, Thread** owner)
      : LoopHandles(callback.Env(), [owner] { *owner = nullptr; }),
        callback_(Napi::Persistent(callback)),
        schedule_(std::move(schedule)) {}

  WordList words;

  // Returns 0 or -errno.
  long Arm() {
    if (const long failed = Start()) return failed;
    const std::lock_guard lock(mutex_);
    words.TakeChange();
    is_armed_ = true;
    if (is_parked_) Rouse();
    return 0;
  }

  void Hurry() {
    const std::lock_guard lock(mutex_);
    const bool is_slow = stage_ > 0;
    stage_ = naps_taken_ = 0;
    if (is_slow && !is_parked_) Rouse();
  }

 private:
  long Start() {
    if (!has_async_) {
      const auto on_change = [](uv_async_t* handle) {
        const Thread* self = Of<Thread>(handle);
        CallInScope(self->env_, nullptr, self->callback_, 0);
      };
      if (const int failed = uv_async_init(loop_, &async_, on_change)) return failed;
      Own(&async_);
      has_async_ = true;
    }
    if (has_thread_) return 0;
    const uv_thread_options_t options = {UV_THREAD_HAS_STACK_SIZE, 256 << 10};
    const int failed = uv_thread_create_ex(
        &thread_, &options, [](void* self) { static_cast<Thread*>(self)->Run(); }, this);
    has_thread_ = failed == 0;
    return failed;
  }

  void BeforeClose() override {
    if (!has_thread_) return;
    {
      const std::lock_guard lock(mutex_);
      must_end_ = true;
      Rouse();
    }
    uv_thread_join(&thread_);
  }

  // Ends the current nap. A bare futex, since a condition variable would read the clock for each
  // nap, which in some guests is a system call.
  void Rouse() {
    is_parked_ = false;
    rousings_++;
    syscall(SYS_futex, &rousings_, FUTEX_WAKE_PRIVATE, 1, nullptr, nullptr, 0);
  }

  void Run() {
    std::unique_lock lock(mutex_);
    while (!must_end_) {
      const uint32_t microseconds = schedule_[stage_].microseconds;
      const timespec nap = {microseconds / 1000000, microseconds % 1000000 * 1000L};
      const uint32_t rousings = rousings_;
      const bool parks = is_parked_ = !is_armed_;
      lock.unlock();
      syscall(SYS_futex, &rousings_, FUTEX_WAIT_PRIVATE, rousings, parks ? nullptr : &nap, nullptr,
              0);
      lock.lock();
      if (is_armed_ && !parks) Look();
    }
  }

  void Look() {
    if (words.TakeChange()) {
      is_armed_ = false;
      uv_async_send(&async_);
    } else if (stage_ + 1 < schedule_.size() && ++naps_taken_ >= schedule_[stage_].count) {
      stage_++;
      naps_taken_ = 0;
    }
  }

  // The event loop's thread alone uses these.
  Napi::FunctionReference callback_;
  uv_thread_t thread_{};
  bool has_async_ = false;
  bool has_thread_ = false;

  uv_async_t async_{};
  const std::vector<Naps> schedule_;
  std::atomic<uint32_t> rousings_ = 0;

  // Guards the rest.
  std::mutex mutex_;
  size_t stage_ = 0;
  uint32_t naps_taken_ = 0;
  bool is_armed_ = false;
  bool is_parked_ = false;
  bool must_end_ = false;
};

Napi::Function RingWatcher::Define(Napi::Env env) {
  return DefineClass(env, "RingWatcher",
                     {
                         InstanceMethod<&RingWatcher::Add>("add"),
                         InstanceMethod<&RingWatcher::Arm>("arm"),
                         InstanceMethod<&RingWatcher::Hurry>("hurry"),
                         InstanceMethod<&RingWatcher::Close>("close"),
                     });
}

RingWatcher::RingWatcher(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  const Bytes bytes = ToBytes(info[0]);
  if (bytes.size == 0 || bytes.size % sizeof(Naps) != 0 || !info[1].IsFunction()) {
    throw Napi::TypeError::New(info.Env(), "expected pairs of words, and a function");
  }
  std::vector<Naps> schedule(bytes.size / sizeof(Naps));
  std::memcpy(schedule.data(), bytes.data, bytes.size);
  thread_ = new Thread(info[1].As<Napi::Function>(), std::move(schedule), &thread_);
}

RingWatcher::~RingWatcher() {
  if (thread_ != nullptr) thread_->Close();
}

Napi::Value RingWatcher::Add(const Napi::CallbackInfo& info) {
  const uint64_t index = ToUnsigned(info[1]);
  return Result(info, thread_ == nullptr ? -EBADF : WatchWord(info[0], index, &thread_->words));
}

Napi::Value RingWatcher::Arm(const Napi::CallbackInfo& info) {
  return Result(info, thread_ == nullptr ? -EBADF : thread_->Arm());
}

void RingWatcher::Hurry(const Napi::CallbackInfo&) {
  if (thread_ != nullptr) thread_->Hurry();
}

void RingWatcher::Close(const Napi::CallbackInfo&) {
  if (thread_ != nullptr) thread_->Close();
}

}  // namespace argo
