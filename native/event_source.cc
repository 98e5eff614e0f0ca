#include "event_source.h"

#include <utility>

#include "arguments.h"
#include "loop_handles.h"
#include "reporting_call.h"

namespace argo {
namespace {

// The argument of onTurn.
enum Cause { kWoken = 0, kTimer = 1, kClosing = 2 };

}  // namespace

// Turns run in libuv's check phase: after the poll that brought the news, and ahead of Node's
// immediates, because libuv runs the newest check handle first. A socket's events on `net` have
// that same place among timers and immediates.
class EventSource::Phases : public LoopHandles {
 public:
  Phases(const Napi::CallbackInfo& info, uint32_t* counter, Phases** owner)
      : LoopHandles(info.Env(), [owner] { *owner = nullptr; }),
        on_turn_(Napi::Persistent(info[0].As<Napi::Function>())),
        on_event_(Napi::Persistent(info[1].As<Napi::Function>())),
        counter_memory_(Napi::Persistent(info[2].As<Napi::Object>())),
        counter_(counter) {
    uv_check_init(loop_, &check_);
    uv_idle_init(loop_, &idle_);
    uv_timer_init(loop_, &timer_);
    Own(&check_);
    Own(&idle_);
    Own(&timer_);
    uv_check_start(&check_, [](uv_check_t* handle) { Of<Phases>(handle)->Check(); });
  }

  // An idle handle keeps the loop from sleeping, even while it does not keep it alive.
  void Wake() {
    is_wanted_ = true;
    uv_idle_start(&idle_, [](uv_idle_t*) {});
  }

  void WakeAfter(uint64_t ms) {
    const auto on_time = [](uv_timer_t* handle) {
      Of<Phases>(handle)->cause_ = kTimer;
      Of<Phases>(handle)->Wake();
    };
    uv_timer_start(&timer_, on_time, ms, 0);
  }

  // The only way into libuv's closing phase is to close a handle.
  void WakeAtClose() {
    if (std::exchange(is_marker_closing_, true)) return;
    uv_idle_init(loop_, &marker_);
    marker_.data = static_cast<LoopHandles*>(this);
    Retain();
    uv_close(reinterpret_cast<uv_handle_t*>(&marker_), [](uv_handle_t* handle) {
      Phases* self = Of<Phases>(handle);
      self->is_marker_closing_ = false;
      if (!self->IsClosed()) CallBare(self->env_, self->on_turn_, kClosing);
      self->Release();
    });
  }

  void SetReferenced(bool on) { (on ? uv_ref : uv_unref)(reinterpret_cast<uv_handle_t*>(&check_)); }

  void Enter() { CallInScope(env_, nullptr, on_event_, 0); }

 private:
  void Check() {
    ++*counter_;
    if (std::exchange(is_wanted_, false)) {
      uv_idle_stop(&idle_);
      CallBare(env_, on_turn_, std::exchange(cause_, kWoken));
    }
    ++*counter_;
  }

  Napi::FunctionReference on_turn_;
  Napi::FunctionReference on_event_;
  Napi::ObjectReference counter_memory_;
  uint32_t* const counter_;
  uv_check_t check_{};
  uv_idle_t idle_{};
  uv_timer_t timer_{};
  uv_idle_t marker_{};
  Cause cause_ = kWoken;
  bool is_wanted_ = false;
  bool is_marker_closing_ = false;
};

Napi::Function EventSource::Define(Napi::Env env) {
  return DefineClass(env, "EventSource",
                     {
                         InstanceMethod<&EventSource::Wake>("wake"),
                         InstanceMethod<&EventSource::WakeAfter>("wakeAfter"),
                         InstanceMethod<&EventSource::WakeAtClose>("wakeAtClose"),
                         InstanceMethod<&EventSource::SetReferenced>("setReferenced"),
                         InstanceMethod<&EventSource::Enter>("enter"),
                         InstanceMethod<&EventSource::Feed>("feed"),
                         InstanceMethod<&EventSource::UnblockReports>("unblockReports"),
                         InstanceMethod<&EventSource::Raise>("raise"),
                         InstanceMethod<&EventSource::Close>("close"),
                     });
}

EventSource::EventSource(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  // Shared memory is the one kind that JavaScript can neither detach nor shrink.
  const Bytes counter = ToBytes(info[2]);
  const bool is_shared = !info[2].As<Napi::Object>().Get("buffer").IsArrayBuffer();
  if (!info[0].IsFunction() || !info[1].IsFunction() || !is_shared ||
      counter.size != sizeof(uint32_t) ||
      reinterpret_cast<uintptr_t>(counter.data) % alignof(uint32_t) != 0) {
    throw Napi::TypeError::New(info.Env(), "expected two functions and a shared word");
  }
  phases_ = new Phases(info, reinterpret_cast<uint32_t*>(counter.data), &phases_);
}

EventSource::~EventSource() {
  if (phases_ != nullptr) phases_->Close();
}

void EventSource::Wake(const Napi::CallbackInfo&) {
  if (phases_ != nullptr) phases_->Wake();
}

void EventSource::WakeAfter(const Napi::CallbackInfo& info) {
  const uint64_t ms = ToUnsigned(info[0]);
  if (phases_ != nullptr) phases_->WakeAfter(ms);
}

void EventSource::WakeAtClose(const Napi::CallbackInfo&) {
  if (phases_ != nullptr) phases_->WakeAtClose();
}

void EventSource::SetReferenced(const Napi::CallbackInfo& info) {
  const bool on = info[0].ToBoolean();
  if (phases_ != nullptr) phases_->SetReferenced(on);
}

void EventSource::Enter(const Napi::CallbackInfo&) {
  if (phases_ != nullptr) phases_->Enter();
}

void EventSource::Feed(const Napi::CallbackInfo& info) {
  if (!info[0].IsFunction()) throw Napi::TypeError::New(info.Env(), "expected a function");
  napi_value arguments[] = {info[2], info[3]};
  CallReporting(info.Env(), info[0], info[1], 2, arguments);
}

Napi::Value EventSource::UnblockReports(const Napi::CallbackInfo& info) {
  return Napi::Boolean::New(info.Env(), argo::UnblockReports());
}

void EventSource::Raise(const Napi::CallbackInfo& info) {
  napi_fatal_exception(info.Env(), info[0]);
}

void EventSource::Close(const Napi::CallbackInfo&) {
  if (phases_ != nullptr) phases_->Close();
}

}  // namespace argo
