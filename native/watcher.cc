#include "watcher.h"

#include <cerrno>

namespace argo {

Watcher::Watcher(const Napi::Function& callback, Watcher** owner)
    : env_(callback.Env()),
      callback_(Napi::Persistent(callback)),
      context_(env_, "XenArgoWatcher"),
      owner_(owner) {
  poll_.data = this;
}

long Watcher::Start(int fd, const Napi::Function& callback, Watcher** owner) {
  // A worker has a loop of its own.
  uv_loop_t* loop;
  if (napi_get_uv_event_loop(callback.Env(), &loop) != napi_ok) return -EINVAL;

  auto* self = new Watcher(callback, owner);
  if (const int failed = uv_poll_init(loop, &self->poll_, fd)) {
    delete self;
    return failed;
  }
  *owner = self;
  uv_unref(reinterpret_cast<uv_handle_t*>(&self->poll_));
  // Teardown waits until this hook is removed, which is after libuv has let go of the handle.
  napi_add_async_cleanup_hook(
      self->env_,
      [](napi_async_cleanup_hook_handle, void* data) { static_cast<Watcher*>(data)->Close(); },
      self, &self->teardown_);

  const long failed = self->Restart(UV_READABLE);
  if (failed) self->Close();
  return failed;
}

long Watcher::Restart(int events) {
  uv_poll_stop(&poll_);
  return events == 0 ? 0 : uv_poll_start(&poll_, events, OnPoll);
}

void Watcher::Close() {
  if (owner_ == nullptr) return;
  *owner_ = nullptr;
  owner_ = nullptr;
  uv_close(reinterpret_cast<uv_handle_t*>(&poll_), [](uv_handle_t* handle) {
    auto* self = static_cast<Watcher*>(handle->data);
    const napi_async_cleanup_hook_handle teardown = self->teardown_;
    delete self;
    if (teardown != nullptr) napi_remove_async_cleanup_hook(teardown);
  });
}

// Plain Node-API calls here: they fail quietly in a worker that is being terminated, where the
// C++ wrappers would abort the process.
void Watcher::OnPoll(uv_poll_t* handle, int status, int) {
  auto* self = static_cast<Watcher*>(handle->data);
  const napi_env env = self->env_;
  napi_handle_scope scope;
  if (napi_open_handle_scope(env, &scope) != napi_ok) return;

  napi_value callback, receiver, argument, error;
  if (napi_get_reference_value(env, self->callback_, &callback) == napi_ok &&
      napi_get_global(env, &receiver) == napi_ok &&
      napi_create_int32(env, status, &argument) == napi_ok &&
      napi_make_callback(env, self->context_, receiver, callback, 1, &argument, nullptr) !=
          napi_ok) {
    bool thrown = false;
    napi_is_exception_pending(env, &thrown);
    if (thrown && napi_get_and_clear_last_exception(env, &error) == napi_ok) {
      napi_fatal_exception(env, error);
    }
  }
  napi_close_handle_scope(env, scope);
}

}  // namespace argo
