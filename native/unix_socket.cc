#include "unix_socket.h"

#include <linux/sockios.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <cstring>

#include "owned.h"

namespace argo {
namespace {

Napi::Value SendUnixDatagram(const Napi::CallbackInfo& info) {
  const Bytes path = ToBytes(info[0]);
  const Bytes message = ToBytes(info[1]);
  sockaddr_un address{};
  if (path.size == 0) return Result(info, -EINVAL);
  if (path.size > sizeof address.sun_path) return Result(info, -ENAMETOOLONG);
  address.sun_family = AF_UNIX;
  std::memcpy(address.sun_path, path.data, path.size);

  const long opened = OrErrno(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (opened < 0) return Result(info, opened);
  OwnedFd sender;
  sender.Reset(static_cast<int>(opened));
  // The length is exact, because every byte of an abstract name counts.
  const auto length = static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + path.size);
  return Result(
      info, OrErrno(sendto(sender.Get(), message.data, message.size, MSG_DONTWAIT | MSG_NOSIGNAL,
                           reinterpret_cast<const sockaddr*>(&address), length)));
}

Napi::Value UnreadByPeer(const Napi::CallbackInfo& info) {
  int amount = 0;
  const long status = OrErrno(ioctl(ToInt(info[0]), SIOCOUTQ, &amount));
  return Result(info, status < 0 ? status : amount);
}

}  // namespace

void ExportUnixSocket(Napi::Env env, Napi::Object exports) {
  exports.Set("sendUnixDatagram", Napi::Function::New<SendUnixDatagram>(env));
  exports.Set("unreadByPeer", Napi::Function::New<UnreadByPeer>(env));
}

}  // namespace argo
