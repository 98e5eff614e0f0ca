#include "driver.h"

#include <sys/ioctl.h>

#include <cerrno>
#include <climits>

#include "hypercall.h"

namespace argo {
namespace {

constexpr size_t kAddressSize = 8;

struct Transfer {
  void* data;
  size_t length;
  int flags;
  void* address;
};

constexpr unsigned kType = 'W';
constexpr unsigned kSend = _IOW(kType, 9, Transfer);
constexpr unsigned kReceive = _IOW(kType, 10, Transfer);
constexpr unsigned kGetSocketType = 11;

long Run(int fd, unsigned request, Bytes bytes, const Napi::CallbackInfo& info) {
  // The driver keeps a stream's length in an int.
  if (bytes.size > INT_MAX) throw Napi::RangeError::New(info.Env(), "buffer too large");
  Transfer transfer{bytes.data, bytes.size, ToInt(info[1]), nullptr};
  if (!info[2].IsUndefined()) {
    const Bytes address = ToBytes(info[2]);
    if (address.size < kAddressSize) throw Napi::RangeError::New(info.Env(), "short address");
    transfer.address = address.data;
  }
  return OrErrno(ioctl(fd, request, &transfer));
}

}  // namespace

bool HoldsAddress(uint64_t request) {
  // Those above the transfers are the firewall's.
  return _IOC_TYPE(request) == kType && _IOC_NR(request) >= _IOC_NR(kSend) &&
         _IOC_NR(request) != kGetSocketType;
}

long DriverSend(int fd, const Napi::CallbackInfo& info) {
  const Bytes whole = ToBytes(info[0]);
  const uint64_t offset = ToUnsigned(info[3]);
  const uint64_t length = ToUnsigned(info[4]);
  // As for a buffer that was detached or shrunk while it waited.
  if (offset + length > whole.size) return -EFAULT;
  const Bytes part{whole.data + offset, length};
  // The driver hands this address to Xen, which faults no page in.
  TouchToRead(part);
  return Run(fd, kSend, part, info);
}

long DriverReceive(int fd, const Napi::CallbackInfo& info) {
  const Bytes into = ToBytes(info[0]);
  // The driver would drop a datagram, and report an empty one.
  if (into.size == 0) throw Napi::RangeError::New(info.Env(), "no room to receive");
  return Run(fd, kReceive, into, info);
}

}  // namespace argo
