// What the command and the daemon need of Unix sockets, and Node does not offer. Each returns its
// result or -errno.
#pragma once

#include <napi.h>

namespace argo {

void ExportUnixSocket(Napi::Env env, Napi::Object exports);

}  // namespace argo
