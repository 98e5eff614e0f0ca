// The base of an object that owns libuv handles and calls JavaScript from them.
#pragma once

#include <napi.h>
#include <uv.h>

#include <functional>
#include <vector>

namespace argo {

// Calls a function inside a callback scope, so that ticks and promises run when it returns.
// `context` may be null. What the function throws is an uncaught exception.
void CallInScope(napi_env env, napi_async_context context, napi_ref function, int argument);

// The same with no scope, as libuv calls into Node.
void CallBare(napi_env env, napi_ref function, int argument);

// It is made with `new`, and deletes itself once libuv has let go of every handle.
class LoopHandles {
 public:
  LoopHandles(const LoopHandles&) = delete;
  LoopHandles& operator=(const LoopHandles&) = delete;

  // Stops every handle at once. The end of the thread calls it too.
  void Close();

 protected:
  // `on_close` tells the holder to forget this object.
  LoopHandles(napi_env env, std::function<void()> on_close);
  virtual ~LoopHandles() = default;

  // Takes over a handle that has been initialised. It will not keep the event loop alive.
  void Own(void* handle);

  // Keeps this object until as many calls of Release().
  void Retain() { users_++; }
  void Release();

  virtual void BeforeClose() {}
  bool IsClosed() const { return !on_close_; }

  template <class Self>
  static Self* Of(void* handle) {
    return static_cast<Self*>(static_cast<LoopHandles*>(static_cast<uv_handle_t*>(handle)->data));
  }

  const napi_env env_;
  // A worker has a loop of its own.
  uv_loop_t* loop_ = nullptr;

 private:
  std::function<void()> on_close_;
  std::vector<uv_handle_t*> handles_;
  napi_async_cleanup_hook_handle teardown_ = nullptr;
  int users_ = 1;
};

}  // namespace argo
