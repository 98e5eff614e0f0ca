// Hypercalls on an open privcmd device. Each returns Xen's result or -errno.
#pragma once

#include <napi.h>

#include "owned.h"

namespace argo {

class Privcmd : public Napi::ObjectWrap<Privcmd> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit Privcmd(const Napi::CallbackInfo& info);

 private:
  Napi::Value Fd(const Napi::CallbackInfo& info);
  Napi::Value Invoke(const Napi::CallbackInfo& info);
  Napi::Value Sendv(const Napi::CallbackInfo& info);
  Napi::Value PrepareBatches(const Napi::CallbackInfo& info);
  Napi::Value SendBatch(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  OwnedFd fd_;
  // Holds a batch's guest handles, where JavaScript cannot reach them.
  OwnedMap scratch_;
};

}  // namespace argo
