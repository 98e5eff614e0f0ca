#include "file.h"

#include <sys/ioctl.h>

#include "driver.h"

namespace argo {
namespace {

// These locks belong to the open file, not the process, so they also tell threads apart.
struct flock OneByte(short type, const Napi::Value& offset) {
  struct flock range {};
  range.l_type = type;
  range.l_whence = SEEK_SET;
  range.l_start = static_cast<off_t>(ToUnsigned(offset));
  range.l_len = 1;
  return range;
}

}  // namespace

Napi::Function File::Define(Napi::Env env) {
  return DefineClass(env, "File",
                     {
                         InstanceAccessor<&File::Fd>("fd"),
                         InstanceMethod<&File::Read>("read"),
                         InstanceMethod<&File::Write>("write"),
                         InstanceMethod<&File::Ioctl>("ioctl"),
                         InstanceMethod<&File::Send>("send"),
                         InstanceMethod<&File::Receive>("receive"),
                         InstanceMethod<&File::SetNonBlocking>("setNonBlocking"),
                         InstanceMethod<&File::Allocate>("allocate"),
                         InstanceMethod<&File::Lock>("lock"),
                         InstanceMethod<&File::Unlock>("unlock"),
                         InstanceMethod<&File::TestLock>("testLock"),
                         InstanceMethod<&File::Watch>("watch"),
                         InstanceMethod<&File::WatchFor>("watchFor"),
                         InstanceMethod<&File::Close>("close"),
                     });
}

File::File(const Napi::CallbackInfo& info) : ObjectWrap(info) { fd_.Reset(ToInt(info[0])); }

File::~File() { Release(); }

void File::Release() {
  if (watcher_ != nullptr) watcher_->Close();
  fd_.Reset();
}

void File::Close(const Napi::CallbackInfo&) { Release(); }

Napi::Value File::Fd(const Napi::CallbackInfo& info) { return Result(info, fd_.Get()); }

Napi::Value File::Read(const Napi::CallbackInfo& info) {
  const Bytes bytes = ToBytes(info[0]);
  return Result(info, OrErrno(read(fd_.Get(), bytes.data, bytes.size)));
}

Napi::Value File::Write(const Napi::CallbackInfo& info) {
  const Bytes bytes = ToBytes(info[0]);
  return Result(info, OrErrno(write(fd_.Get(), bytes.data, bytes.size)));
}

Napi::Value File::Ioctl(const Napi::CallbackInfo& info) {
  const uint64_t request = ToUnsigned(info[0]);
  const Bytes bytes = ToBytes(info[1]);
  if (bytes.size < _IOC_SIZE(request) || HoldsAddress(request)) return Result(info, -EINVAL);
  return Result(info, OrErrno(ioctl(fd_.Get(), request, bytes.data)));
}

Napi::Value File::Send(const Napi::CallbackInfo& info) {
  return Result(info, DriverSend(fd_.Get(), info));
}

Napi::Value File::Receive(const Napi::CallbackInfo& info) {
  return Result(info, DriverReceive(fd_.Get(), info));
}

Napi::Value File::SetNonBlocking(const Napi::CallbackInfo& info) {
  const long flags = OrErrno(fcntl(fd_.Get(), F_GETFL));
  return Result(info, flags < 0 ? flags : OrErrno(fcntl(fd_.Get(), F_SETFL, flags | O_NONBLOCK)));
}

Napi::Value File::Allocate(const Napi::CallbackInfo& info) {
  const auto size = static_cast<off_t>(ToUnsigned(info[0]));
  long result;
  do {
    result = OrErrno(fallocate(fd_.Get(), 0, 0, size));
  } while (result == -EINTR);
  return Result(info, result);
}

Napi::Value File::Lock(const Napi::CallbackInfo& info) {
  struct flock range = OneByte(F_WRLCK, info[0]);
  return Result(info, OrErrno(fcntl(fd_.Get(), F_OFD_SETLK, &range)));
}

Napi::Value File::Unlock(const Napi::CallbackInfo& info) {
  struct flock range = OneByte(F_UNLCK, info[0]);
  return Result(info, OrErrno(fcntl(fd_.Get(), F_OFD_SETLK, &range)));
}

Napi::Value File::TestLock(const Napi::CallbackInfo& info) {
  struct flock range = OneByte(F_WRLCK, info[0]);
  const long result = OrErrno(fcntl(fd_.Get(), F_OFD_GETLK, &range));
  return Result(info, result < 0 ? result : range.l_type != F_UNLCK);
}

Napi::Value File::Watch(const Napi::CallbackInfo& info) {
  if (!info[0].IsFunction()) throw Napi::TypeError::New(info.Env(), "expected a function");
  if (fd_.Get() < 0) return Result(info, -EBADF);
  if (watcher_ != nullptr) return Result(info, -EBUSY);
  return Result(info, Watcher::Start(fd_.Get(), info[0].As<Napi::Function>(), &watcher_));
}

Napi::Value File::WatchFor(const Napi::CallbackInfo& info) {
  const uint64_t events = ToUnsigned(info[0]);
  if (events > (UV_READABLE | UV_WRITABLE)) return Result(info, -EINVAL);
  if (watcher_ == nullptr) return Result(info, -EBADF);
  return Result(info, watcher_->Restart(static_cast<int>(events)));
}

}  // namespace argo
