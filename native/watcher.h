// Calls JavaScript when a descriptor is ready. It never keeps the event loop alive.
#pragma once

#include <napi.h>
#include <uv.h>

namespace argo {

class Watcher {
 public:
  // Sets *owner to the new watcher, and back to null when it closes. Returns 0 or -errno.
  static long Start(int fd, const Napi::Function& callback, Watcher** owner);

  // Takes the descriptor out of epoll and, unless `events` is 0, adds it anew. Only then does a
  // driver choose which of its queues will wake us. Returns 0 or -errno.
  long Restart(int events);

  // Stops at once, so the descriptor may be closed next. The watcher then deletes itself.
  void Close();

 private:
  Watcher(const Napi::Function& callback, Watcher** owner);

  static void OnPoll(uv_poll_t* handle, int status, int events);

  uv_poll_t poll_{};
  Napi::Env env_;
  Napi::FunctionReference callback_;
  Napi::AsyncContext context_;
  napi_async_cleanup_hook_handle teardown_ = nullptr;
  Watcher** owner_;
};

}  // namespace argo
