// Shared mappings as ArrayBuffers. Unmapping detaches the buffer, so no view can outlive it.
#pragma once

#include <napi.h>

namespace argo {

void ExportMapping(Napi::Env env, Napi::Object exports);

}  // namespace argo
