// A descriptor that close(), garbage collection or the end of its thread closes.
#pragma once

#include <napi.h>

#include "owned.h"
#include "watcher.h"

namespace argo {

class File : public Napi::ObjectWrap<File> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit File(const Napi::CallbackInfo& info);
  ~File() override;

 private:
  Napi::Value Fd(const Napi::CallbackInfo& info);
  Napi::Value Read(const Napi::CallbackInfo& info);
  Napi::Value Write(const Napi::CallbackInfo& info);
  Napi::Value Ioctl(const Napi::CallbackInfo& info);
  Napi::Value Send(const Napi::CallbackInfo& info);
  Napi::Value Receive(const Napi::CallbackInfo& info);
  Napi::Value SetNonBlocking(const Napi::CallbackInfo& info);
  Napi::Value Allocate(const Napi::CallbackInfo& info);
  Napi::Value Lock(const Napi::CallbackInfo& info);
  Napi::Value Unlock(const Napi::CallbackInfo& info);
  Napi::Value TestLock(const Napi::CallbackInfo& info);
  Napi::Value Watch(const Napi::CallbackInfo& info);
  Napi::Value WatchFor(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  void Release();

  OwnedFd fd_;
  Watcher* watcher_ = nullptr;
};

}  // namespace argo
