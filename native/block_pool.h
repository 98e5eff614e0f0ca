// Blocks of memory for received data. A block that the garbage collector has freed is handed out
// again, so its pages are faulted in only once.
#pragma once

#include <napi.h>

namespace argo {

class BlockPool : public Napi::ObjectWrap<BlockPool> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit BlockPool(const Napi::CallbackInfo& info);
  ~BlockPool() override;

 private:
  struct Store;

  Napi::Value Take(const Napi::CallbackInfo& info);
  void Keep(const Napi::CallbackInfo& info);

  // Blocks that are in use share it, since they can outlive the pool.
  Store* const store_;
};

}  // namespace argo
