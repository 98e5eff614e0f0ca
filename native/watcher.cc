#include "watcher.h"

namespace argo {

Watcher::Watcher(const Napi::Function& callback, Watcher** owner)
    : LoopHandles(callback.Env(), [owner] { *owner = nullptr; }),
      callback_(Napi::Persistent(callback)),
      context_(env_, "XenArgoWatcher") {}

long Watcher::Start(int fd, const Napi::Function& callback, Watcher** owner) {
  Watcher* self = *owner = new Watcher(callback, owner);
  long failed = uv_poll_init(self->loop_, &self->poll_, fd);
  if (!failed) {
    self->Own(&self->poll_);
    failed = self->Restart(UV_READABLE);
  }
  if (failed) self->Close();
  return failed;
}

long Watcher::Restart(int events) {
  uv_poll_stop(&poll_);
  if (events == 0) return 0;
  return uv_poll_start(&poll_, events, [](uv_poll_t* handle, int status, int) {
    const Watcher* self = Of<Watcher>(handle);
    CallInScope(self->env_, self->context_, self->callback_, status);
  });
}

}  // namespace argo
