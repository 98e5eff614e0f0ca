// The two ioctls of the argo-linux driver whose argument holds addresses. The others take plain
// bytes, and go through File.ioctl().
#pragma once

#include "arguments.h"

namespace argo {

// Whether the kernel would take an address from this request's argument.
bool HoldsAddress(uint64_t request);

// (bytes, flags, address or undefined, offset, length). Returns a byte count or -errno.
long DriverSend(int fd, const Napi::CallbackInfo& info);

// (bytes, flags, address or undefined). Returns a byte count or -errno.
long DriverReceive(int fd, const Napi::CallbackInfo& info);

}  // namespace argo
