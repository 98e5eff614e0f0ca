// One hypercall through privcmd.
//
// Xen reads and writes our memory through the page tables and never faults a page in. Every
// buffer is touched first, but a page can still be swapped or migrated in the moment between,
// so any call may return -EFAULT and the caller decides whether to repeat it.
#pragma once

#include <array>

#include "arguments.h"

namespace argo {

constexpr uint64_t kMulticall = 13;
constexpr uint64_t kArgoOp = 39;
constexpr uint64_t kArgoSendv = 3;

// Xen's multicall_entry_t.
struct MulticallEntry {
  uint64_t op;
  int64_t result;
  uint64_t args[6];
};

struct Call {
  uint64_t op = 0;
  std::array<uint64_t, 5> args{};
  // Where an argument is a guest handle, the memory behind it.
  std::array<Bytes, 5> buffers{};
};

// Reads (op, ...args) from info, starting at `first`. An argument is a number, a Uint8Array or an
// offset and length in `file`. Throws unless the call is one that we know, and every buffer is
// as large as Xen will take it to be.
Call ToCall(const Napi::CallbackInfo& info, size_t first, Bytes file = {});

// Whether a call that succeeded was an unmap_grant_ref that has left a page mapped. Its other
// statuses all say that there was no such mapping.
bool IsDeniedUnmap(const Call& call);

void TouchToRead(Bytes bytes);
void TouchToWrite(Bytes bytes);
void TouchBuffers(const Call& call);

// Returns Xen's result or -errno.
long Hypercall(int privcmd, uint64_t op, const std::array<uint64_t, 5>& args);

inline uint64_t Handle(const void* address) { return reinterpret_cast<uintptr_t>(address); }

}  // namespace argo
