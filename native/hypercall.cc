#include "hypercall.h"

#include <sys/ioctl.h>

#include <cstring>

namespace argo {
namespace {

static_assert(sizeof(void*) == 8, "the structures here are Xen's 64-bit ones");

constexpr uint64_t kXenVersion = 17;
constexpr uint64_t kGrantTableOp = 20;
constexpr uint64_t kVcpuOp = 24;
constexpr uint64_t kSchedOp = 29;
constexpr uint64_t kEventChannelOp = 32;
constexpr uintptr_t kPage = 4096;

struct PrivcmdHypercall {
  uint64_t op;
  std::array<uint64_t, 5> args;
};
constexpr unsigned kIoctlHypercall = _IOC(_IOC_NONE, 'P', 0, sizeof(PrivcmdHypercall));

bool NotifyFits(const Call& call) {
  const Bytes data = call.buffers[1];
  if (call.args[1] == 0) return true;
  if (data.size < 8) return false;
  uint32_t entries;
  std::memcpy(&entries, data.data, sizeof entries);
  return data.size >= 8 + uint64_t{20} * entries;
}

// A number has no buffer, so it cannot pass for an address.
bool Fits(const Call& call) {
  const auto& args = call.args;
  const size_t first = call.buffers[1].size;
  const auto is = [&](uint64_t op, uint64_t command) {
    return call.op == op && args[0] == command;
  };
  if (is(kArgoOp, 1)) return first >= 12 && call.buffers[2].size / 8 >= args[3];  // register_ring
  if (is(kArgoOp, 2)) return first >= 8;                                          // unregister_ring
  if (is(kArgoOp, 4)) return NotifyFits(call);                                    // notify
  if (is(kGrantTableOp, 0)) return first / 32 >= args[2];                         // map_grant_ref
  if (is(kGrantTableOp, 1)) return first / 24 >= args[2];                         // unmap_grant_ref
  if (is(kGrantTableOp, 5)) return first / 40 >= args[2];                         // copy
  if (is(kEventChannelOp, 5)) return first >= 24;                                 // status
  if (is(kVcpuOp, 4)) return call.buffers[2].size >= 48;  // get_runstate_info
  if (is(kSchedOp, 0)) return true;                       // yield
  if (call.op == kMulticall) return args[1] == 0;         // with no entries
  return is(kXenVersion, 0);                              // version
}

Bytes ToSlice(const Napi::Array& range, Bytes file) {
  const uint64_t offset = ToUnsigned(range.Get(0u));
  const uint64_t size = ToUnsigned(range.Get(1u));
  if (offset + size > file.size) throw Napi::RangeError::New(range.Env(), "outside the file");
  return {file.data + offset, size};
}

template <typename Touch>
void EachPage(Bytes bytes, Touch touch) {
  for (size_t at = 0; at < bytes.size; at += kPage - (Handle(bytes.data) + at) % kPage) {
    touch(bytes.data + at);
  }
}

}  // namespace

Call ToCall(const Napi::CallbackInfo& info, size_t first, Bytes file) {
  Call call;
  call.op = ToUnsigned(info[first]);
  for (size_t i = 0; i < call.args.size() && first + 1 + i < info.Length(); i++) {
    const Napi::Value value = info[first + 1 + i];
    if (value.IsNumber()) {
      call.args[i] = ToUnsigned(value);
      continue;
    }
    call.buffers[i] = value.IsArray() ? ToSlice(value.As<Napi::Array>(), file) : ToBytes(value);
    call.args[i] = Handle(call.buffers[i].data);
  }
  if (!Fits(call)) {
    throw Napi::RangeError::New(info.Env(), "unknown hypercall, or a buffer too small for it");
  }
  return call;
}

bool IsDeniedUnmap(const Call& call) {
  constexpr size_t kOpSize = 24;
  constexpr size_t kStatusAt = 20;
  constexpr int16_t kPermissionDenied = -8;
  if (call.op != kGrantTableOp || call.args[0] != 1) return false;
  for (size_t i = 0; i < call.args[2]; i++) {
    int16_t status;
    std::memcpy(&status, call.buffers[1].data + i * kOpSize + kStatusAt, sizeof status);
    if (status == kPermissionDenied) return true;
  }
  return false;
}

void TouchToRead(Bytes bytes) {
  EachPage(bytes, [](const volatile uint8_t* byte) { static_cast<void>(*byte); });
}

void TouchToWrite(Bytes bytes) {
  // Atomic, because another process may be writing the same byte.
  EachPage(bytes, [](volatile uint8_t* byte) { __atomic_fetch_or(byte, 0, __ATOMIC_RELAXED); });
}

void TouchBuffers(const Call& call) {
  for (const Bytes& buffer : call.buffers) TouchToWrite(buffer);
}

long Hypercall(int privcmd, uint64_t op, const std::array<uint64_t, 5>& args) {
  PrivcmdHypercall call{op, args};
  return OrErrno(ioctl(privcmd, kIoctlHypercall, &call));
}

}  // namespace argo
