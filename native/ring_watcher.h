// A thread that stands in for the interrupt. lib/native/addon.ts describes each method.
#pragma once

#include <napi.h>

namespace argo {

class RingWatcher : public Napi::ObjectWrap<RingWatcher> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit RingWatcher(const Napi::CallbackInfo& info);
  ~RingWatcher() override;

 private:
  class Thread;

  Napi::Value Add(const Napi::CallbackInfo& info);
  Napi::Value Arm(const Napi::CallbackInfo& info);
  void Hurry(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  // Null once closed.
  Thread* thread_ = nullptr;
};

}  // namespace argo
