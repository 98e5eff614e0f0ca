#include "privcmd.h"

#include <cstring>

#include "hypercall.h"

namespace argo {
namespace {

constexpr size_t kMaxIov = 8;
constexpr size_t kMaxBatch = 256;
constexpr size_t kSendAddrSize = 16;

// Xen's xen_argo_iov_t.
struct Iov {
  uint64_t handle;
  uint32_t length;
  uint32_t pad;
};

struct Batch {
  MulticallEntry entries[kMaxBatch];
  Iov iovs[kMaxBatch];
};

Bytes ToSendAddr(const Napi::Value& value) {
  const Bytes address = ToBytes(value);
  if (address.size < kSendAddrSize) throw Napi::RangeError::New(value.Env(), "short address");
  TouchToRead(address);
  return address;
}

}  // namespace

Napi::Function Privcmd::Define(Napi::Env env) {
  return DefineClass(env, "Privcmd",
                     {
                         InstanceAccessor<&Privcmd::Fd>("fd"),
                         InstanceMethod<&Privcmd::Invoke>("call"),
                         InstanceMethod<&Privcmd::Sendv>("sendv"),
                         InstanceMethod<&Privcmd::PrepareBatches>("prepareBatches"),
                         InstanceMethod<&Privcmd::SendBatch>("sendBatch"),
                         InstanceMethod<&Privcmd::Close>("close"),
                     });
}

Privcmd::Privcmd(const Napi::CallbackInfo& info) : ObjectWrap(info) { fd_.Reset(ToInt(info[0])); }

void Privcmd::Close(const Napi::CallbackInfo&) {
  scratch_.Reset();
  fd_.Reset();
}

Napi::Value Privcmd::Fd(const Napi::CallbackInfo& info) { return Result(info, fd_.Get()); }

Napi::Value Privcmd::Invoke(const Napi::CallbackInfo& info) {
  const Call call = ToCall(info, 0);
  TouchBuffers(call);
  return Result(info, Hypercall(fd_.Get(), call.op, call.args));
}

// (address, type, ...parts)
Napi::Value Privcmd::Sendv(const Napi::CallbackInfo& info) {
  const Bytes address = ToSendAddr(info[0]);
  const uint64_t type = ToUnsigned(info[1]);
  if (info.Length() > 2 + kMaxIov) return Result(info, -EINVAL);

  Iov iovs[kMaxIov];
  size_t count = 0;
  for (size_t i = 2; i < info.Length(); i++) {
    const Bytes part = ToBytes(info[i]);
    if (part.size > UINT32_MAX) return Result(info, -EINVAL);
    // Xen logs a warning for every empty iov.
    if (part.size == 0) continue;
    TouchToRead(part);
    iovs[count++] = {Handle(part.data), static_cast<uint32_t>(part.size), 0};
  }
  return Result(info, Hypercall(fd_.Get(), kArgoOp,
                                {kArgoSendv, Handle(address.data), Handle(iovs), count, type}));
}

Napi::Value Privcmd::PrepareBatches(const Napi::CallbackInfo& info) {
  return Result(info, scratch_.Map(ToInt(info[0]), 0, sizeof(Batch)));
}

// (address, type, payloads, sizes, count). The payloads lie end to end. Each 32-bit size is
// replaced by the result of its send, or by -EFAULT if Xen did not report one.
Napi::Value Privcmd::SendBatch(const Napi::CallbackInfo& info) {
  const Bytes address = ToSendAddr(info[0]);
  const uint64_t type = ToUnsigned(info[1]);
  const Bytes payloads = ToBytes(info[2]);
  const Bytes sizes = ToBytes(info[3]);
  const uint64_t count = ToUnsigned(info[4]);
  auto* batch = reinterpret_cast<Batch*>(scratch_.Get().data);
  if (batch == nullptr) throw Napi::Error::New(info.Env(), "batches are not prepared");
  if (count > kMaxBatch || count * sizeof(uint32_t) > sizes.size) {
    throw Napi::RangeError::New(info.Env(), "too many payloads");
  }

  size_t offset = 0;
  for (size_t i = 0; i < count; i++) {
    uint32_t size;
    std::memcpy(&size, sizes.data + i * sizeof size, sizeof size);
    if (size > payloads.size - offset) throw Napi::RangeError::New(info.Env(), "short payloads");
    batch->iovs[i] = {Handle(payloads.data + offset), size, 0};
    batch->entries[i] = {
        kArgoOp,
        -EFAULT,
        {kArgoSendv, Handle(address.data), Handle(&batch->iovs[i]), size > 0, type, 0}};
    offset += size;
  }
  const long result = Hypercall(fd_.Get(), kMulticall, {Handle(batch->entries), count});
  for (size_t i = 0; i < count; i++) {
    const auto sent = static_cast<int32_t>(batch->entries[i].result);
    std::memcpy(sizes.data + i * sizeof sent, &sent, sizeof sent);
  }
  return Result(info, result);
}

}  // namespace argo
