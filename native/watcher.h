// Calls JavaScript when a descriptor is ready. It never keeps the event loop alive.
#pragma once

#include "loop_handles.h"

namespace argo {

// After Close(), the descriptor may be closed at once.
class Watcher : public LoopHandles {
 public:
  // Sets *owner to the new watcher, and back to null when it closes. Returns 0 or -errno.
  static long Start(int fd, const Napi::Function& callback, Watcher** owner);

  // Takes the descriptor out of epoll and, unless `events` is 0, adds it anew. Only then does a
  // driver choose which of its queues will wake us. Returns 0 or -errno.
  long Restart(int events);

 private:
  Watcher(const Napi::Function& callback, Watcher** owner);

  uv_poll_t poll_{};
  Napi::FunctionReference callback_;
  Napi::AsyncContext context_;
};

}  // namespace argo
