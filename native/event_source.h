// The scheduler's way into the event loop. lib/native/event-source.ts describes each method.
#pragma once

#include <napi.h>

namespace argo {

class EventSource : public Napi::ObjectWrap<EventSource> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit EventSource(const Napi::CallbackInfo& info);
  ~EventSource() override;

 private:
  class Phases;

  void Wake(const Napi::CallbackInfo& info);
  void WakeAfter(const Napi::CallbackInfo& info);
  void WakeAtClose(const Napi::CallbackInfo& info);
  void SetReferenced(const Napi::CallbackInfo& info);
  void Enter(const Napi::CallbackInfo& info);
  void Feed(const Napi::CallbackInfo& info);
  Napi::Value UnblockReports(const Napi::CallbackInfo& info);
  void Raise(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  // Null once closed.
  Phases* phases_ = nullptr;
};

}  // namespace argo
