// System calls that Node does not offer. Each returns its result or -errno.
#pragma once

#include <napi.h>

namespace argo {

void ExportSystem(Napi::Env env, Napi::Object exports);

}  // namespace argo
