#pragma once

#include <napi.h>

namespace argo {

// Calls one of Node's native methods. Each exception that escapes from the JavaScript which the
// method calls becomes an uncaught exception at that moment, as it does under libuv.
void CallReporting(napi_env env, napi_value method, napi_value self, int count,
                   napi_value* arguments);

// For JavaScript that such a method has called. If the method catches exceptions itself, this has
// them reported at once all the same, and returns true.
bool UnblockReports();

}  // namespace argo
