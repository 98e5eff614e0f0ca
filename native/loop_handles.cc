#include "loop_handles.h"

#include <utility>

namespace argo {
namespace {

// Plain Node-API calls here: they fail quietly in a worker that is being terminated, where the
// C++ wrappers would abort the process.
template <class Invoke>
void Call(napi_env env, napi_ref reference, int number, Invoke invoke) {
  napi_handle_scope scope;
  if (napi_open_handle_scope(env, &scope) != napi_ok) return;

  napi_value function, argument, error;
  if (napi_get_reference_value(env, reference, &function) == napi_ok &&
      napi_create_int32(env, number, &argument) == napi_ok &&
      invoke(function, &argument) != napi_ok) {
    bool thrown = false;
    napi_is_exception_pending(env, &thrown);
    if (thrown && napi_get_and_clear_last_exception(env, &error) == napi_ok) {
      napi_fatal_exception(env, error);
    }
  }
  napi_close_handle_scope(env, scope);
}

}  // namespace

void CallInScope(napi_env env, napi_async_context context, napi_ref function, int argument) {
  Call(env, function, argument, [=](napi_value callee, napi_value* arguments) {
    return napi_make_callback(env, context, callee, callee, 1, arguments, nullptr);
  });
}

void CallBare(napi_env env, napi_ref function, int argument) {
  Call(env, function, argument, [=](napi_value callee, napi_value* arguments) {
    return napi_call_function(env, callee, callee, 1, arguments, nullptr);
  });
}

LoopHandles::LoopHandles(napi_env env, std::function<void()> on_close)
    : env_(env), on_close_(std::move(on_close)) {
  napi_get_uv_event_loop(env, &loop_);
  // Teardown waits until this hook is removed, which is after libuv has let go of the handles.
  napi_add_async_cleanup_hook(
      env,
      [](napi_async_cleanup_hook_handle, void* data) { static_cast<LoopHandles*>(data)->Close(); },
      this, &teardown_);
}

void LoopHandles::Own(void* pointer) {
  auto* handle = static_cast<uv_handle_t*>(pointer);
  handle->data = this;
  uv_unref(handle);
  handles_.push_back(handle);
  Retain();
}

void LoopHandles::Close() {
  if (IsClosed()) return;
  std::exchange(on_close_, nullptr)();
  BeforeClose();
  for (uv_handle_t* handle : handles_) {
    uv_close(handle, [](uv_handle_t* closed) { Of<LoopHandles>(closed)->Release(); });
  }
  Release();
}

void LoopHandles::Release() {
  if (--users_ > 0) return;
  const napi_async_cleanup_hook_handle teardown = teardown_;
  delete this;
  if (teardown != nullptr) napi_remove_async_cleanup_hook(teardown);
}

}  // namespace argo
