// Node-API holds an exception back until the whole call has returned. But one read of TLS or HTTP/2
// can call JavaScript many times. A second exception would then replace the first, and Node aborts
// if it finds the async context of a tick that threw still open. V8's "verbose" TryCatch reports at
// once, and Node-API has no way to it, so these few functions of V8's are looked up by name.
#include "reporting_call.h"

#include <dlfcn.h>

#include <utility>

#if defined(__GLIBC__) && defined(__x86_64__)
// The version that glibc 2.28 has too.
__asm__(".symver dlsym,dlsym@GLIBC_2.2.5");
#elif defined(__GLIBC__) && defined(__aarch64__)
__asm__(".symver dlsym,dlsym@GLIBC_2.17");
#endif

namespace argo {
namespace {

template <class Function>
bool Find(Function** function, const char* name) {
  *function = reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, name));
  return *function != nullptr;
}

// The first two members have been the same in every V8. The whole takes 48 bytes.
struct TryCatch {
  void* isolate;
  TryCatch* outer;
  char rest[496];
};

// A v8::Local is one pointer, and a napi_value is a v8::Local.
struct V8 {
  void* (*current_isolate)();
  void* (*current_context)(void* isolate);
  void (*begin_try)(TryCatch* self, void* isolate);
  void (*set_verbose)(TryCatch* self, bool on);
  bool (*has_caught)(TryCatch* self);
  void (*end_try)(TryCatch* self);
  void* (*call)(napi_value function, void* context, napi_value self, int count, napi_value* values);

  const bool is_found =
      Find(&current_isolate, "_ZN2v87Isolate10GetCurrentEv") &&
      Find(&current_context, "_ZN2v87Isolate17GetCurrentContextEv") &&
      Find(&begin_try, "_ZN2v88TryCatchC1EPNS_7IsolateE") &&
      Find(&set_verbose, "_ZN2v88TryCatch10SetVerboseEb") &&
      Find(&has_caught, "_ZNK2v88TryCatch9HasCaughtEv") && Find(&end_try, "_ZN2v88TryCatchD1Ev") &&
      Find(&call, "_ZN2v88Function4CallENS_5LocalINS_7ContextEEENS1_INS_5ValueEEEiPS5_");
};

const V8 v8{};

// That of the innermost CallReporting().
thread_local TryCatch* ours = nullptr;

}  // namespace

void CallReporting(napi_env env, napi_value method, napi_value self, int count,
                   napi_value* arguments) {
  if (!v8.is_found) {
    napi_value error;
    if (napi_call_function(env, self, method, count, arguments, nullptr) ==
            napi_pending_exception &&
        napi_get_and_clear_last_exception(env, &error) == napi_ok) {
      napi_fatal_exception(env, error);
    }
    return;
  }
  TryCatch try_catch;
  void* isolate = v8.current_isolate();
  v8.begin_try(&try_catch, isolate);
  v8.set_verbose(&try_catch, true);
  TryCatch* const former = std::exchange(ours, &try_catch);
  v8.call(method, v8.current_context(isolate), self, count, arguments);
  ours = former;
  v8.end_try(&try_catch);
}

bool UnblockReports() {
  if (ours == nullptr) return false;
  TryCatch here;
  void* isolate = v8.current_isolate();
  v8.begin_try(&here, isolate);
  TryCatch* inner = here.isolate == isolate && here.outer != ours ? here.outer : nullptr;
  v8.end_try(&here);
  while (inner != nullptr && inner->outer != ours) inner = inner->outer;
  if (inner == nullptr) return false;
  v8.set_verbose(inner, true);
  // The method throws again what it has caught, which must not be reported twice.
  v8.set_verbose(ours, v8.has_caught(inner));
  return true;
}

}  // namespace argo
