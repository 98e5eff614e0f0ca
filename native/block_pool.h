// Blocks of memory for received data. A block that the garbage collector has freed is handed out
// again, so its pages are faulted in only once.
#pragma once

#include <napi.h>

#include <memory>

namespace argo {

class BlockPool : public Napi::ObjectWrap<BlockPool> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit BlockPool(const Napi::CallbackInfo& info);

 private:
  struct Store;

  Napi::Value Take(const Napi::CallbackInfo& info);
  void Keep(const Napi::CallbackInfo& info);

  // Blocks that are in use share it, since they can outlive the pool.
  std::shared_ptr<Store> store_;
};

}  // namespace argo
