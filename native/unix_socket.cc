#include "unix_socket.h"

#include <linux/sockios.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>
#include <climits>
#include <cstring>
#include <iterator>

#include "owned.h"

namespace argo {
namespace {

constexpr size_t kMostParts = 64;

// Makes a socket that never blocks, and gives `use` that and the address of a path. Returns what
// `use` does, or -errno.
template <class Use>
long WithSocket(int type, const Napi::Value& name, Use use) {
  const Bytes path = ToBytes(name);
  sockaddr_un address{};
  if (path.size == 0) return -EINVAL;
  if (path.size > sizeof address.sun_path) return -ENAMETOOLONG;
  address.sun_family = AF_UNIX;
  std::memcpy(address.sun_path, path.data, path.size);

  const long opened = OrErrno(socket(AF_UNIX, type | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (opened < 0) return opened;
  OwnedFd owned;
  owned.Reset(static_cast<int>(opened));
  // The length is exact, because every byte of an abstract name counts.
  const auto length = static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + path.size);
  return use(owned.Get(), reinterpret_cast<const sockaddr*>(&address), length);
}

// A descriptor that outlives WithSocket().
long Kept(int fd) { return OrErrno(fcntl(fd, F_DUPFD_CLOEXEC, 0)); }

Napi::Value SendUnixDatagram(const Napi::CallbackInfo& info) {
  const Bytes message = ToBytes(info[1]);
  return Result(info, WithSocket(SOCK_DGRAM, info[0], [&](int fd, auto* to, socklen_t length) {
                  return OrErrno(sendto(fd, message.data, message.size, MSG_NOSIGNAL, to, length));
                }));
}

Napi::Value Connect(const Napi::CallbackInfo& info) {
  return Result(info, WithSocket(SOCK_STREAM, info[0], [](int fd, auto* to, socklen_t length) {
                  return connect(fd, to, length) < 0 ? -errno : Kept(fd);
                }));
}

Napi::Value Listen(const Napi::CallbackInfo& info) {
  return Result(info, WithSocket(SOCK_STREAM, info[0], [](int fd, auto* at, socklen_t length) {
                  return bind(fd, at, length) < 0 || listen(fd, SOMAXCONN) < 0 ? -errno : Kept(fd);
                }));
}

Napi::Value IsListener(const Napi::CallbackInfo& info) {
  const int fd = ToInt(info[0]);
  const auto has = [fd](int option, int wanted) {
    int value = 0;
    socklen_t size = sizeof value;
    return getsockopt(fd, SOL_SOCKET, option, &value, &size) == 0 && value == wanted;
  };
  return Result(info,
                has(SO_DOMAIN, AF_UNIX) && has(SO_TYPE, SOCK_STREAM) && has(SO_ACCEPTCONN, 1));
}

Napi::Value TakeOver(const Napi::CallbackInfo& info) {
  const int fd = ToInt(info[0]);
  int on = 1;
  return Result(info, OrErrno(ioctl(fd, FIONBIO, &on) < 0 ? -1 : ioctl(fd, FIOCLEX)));
}

Napi::Value Accept(const Napi::CallbackInfo& info) {
  return Result(info,
                OrErrno(accept4(ToInt(info[0]), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK)));
}

Napi::Value PeerOption(const Napi::CallbackInfo& info, int option) {
  const Bytes into = ToBytes(info[1]);
  auto size = static_cast<socklen_t>(std::min<size_t>(into.size, INT_MAX));
  const long status = OrErrno(getsockopt(ToInt(info[0]), SOL_SOCKET, option, into.data, &size));
  return Result(info, status < 0 ? status : size);
}

Napi::Value PeerIds(const Napi::CallbackInfo& info) { return PeerOption(info, SO_PEERCRED); }

Napi::Value PeerGroups(const Napi::CallbackInfo& info) { return PeerOption(info, SO_PEERGROUPS); }

Napi::Value SetSendBuffer(const Napi::CallbackInfo& info) {
  const int size = ToInt(info[1]);
  return Result(info,
                OrErrno(setsockopt(ToInt(info[0]), SOL_SOCKET, SO_SNDBUF, &size, sizeof size)));
}

// Gives `transfer` a descriptor and a message, which is made of the arguments after the first.
template <class Transfer>
Napi::Value WithParts(const Napi::CallbackInfo& info, Transfer transfer) {
  const int fd = ToInt(info[0]);
  iovec parts[kMostParts];
  msghdr message{};
  message.msg_iov = parts;
  for (size_t i = 1; i < info.Length() && i <= kMostParts; i++) {
    const Bytes bytes = ToBytes(info[i]);
    parts[message.msg_iovlen++] = {bytes.data, bytes.size};
  }
  return Result(info, OrErrno(transfer(fd, &message)));
}

Napi::Value Send(const Napi::CallbackInfo& info) {
  return WithParts(info, [](int fd, msghdr* m) { return sendmsg(fd, m, MSG_NOSIGNAL); });
}

Napi::Value Receive(const Napi::CallbackInfo& info) {
  return WithParts(info, [](int fd, msghdr* m) { return recvmsg(fd, m, 0); });
}

Napi::Value Peek(const Napi::CallbackInfo& info) {
  return WithParts(info, [](int fd, msghdr* m) { return recvmsg(fd, m, MSG_PEEK); });
}

Napi::Value Unread(const Napi::CallbackInfo& info) {
  int amount = 0;
  const long status = OrErrno(ioctl(ToInt(info[0]), SIOCINQ, &amount));
  return Result(info, status < 0 ? status : amount);
}

Napi::Value EndWriting(const Napi::CallbackInfo& info) {
  return Result(info, OrErrno(shutdown(ToInt(info[0]), SHUT_WR)));
}

Napi::Value Wait(const Napi::CallbackInfo& info) {
  pollfd entry{ToInt(info[0]), static_cast<short>(ToInt(info[1])), 0};
  const long status = OrErrno(poll(&entry, 1, ToInt(info[2])));
  return Result(info, status < 0 ? status : entry.revents);
}

Napi::Value OpenEpoll(const Napi::CallbackInfo& info) {
  return Result(info, OrErrno(epoll_create1(EPOLL_CLOEXEC)));
}

Napi::Value ControlEpoll(const Napi::CallbackInfo& info) {
  epoll_event event{};
  event.data.fd = ToInt(info[2]);
  event.events = static_cast<uint32_t>(ToInt(info[3])) | EPOLLET;
  return Result(info, OrErrno(epoll_ctl(ToInt(info[0]), ToInt(info[1]), event.data.fd, &event)));
}

Napi::Value TakeEvents(const Napi::CallbackInfo& info) {
  const Bytes into = ToBytes(info[1]);
  epoll_event events[256];
  int32_t pair[2];
  const auto most = static_cast<int>(std::min(into.size / sizeof pair, std::size(events)));
  const long count = OrErrno(epoll_wait(ToInt(info[0]), events, most, 0));
  for (long i = 0; i < count; i++) {
    pair[0] = events[i].data.fd;
    pair[1] = static_cast<int32_t>(events[i].events);
    std::memcpy(into.data + i * sizeof pair, pair, sizeof pair);
  }
  return Result(info, count);
}

Napi::Value UnreadByPeer(const Napi::CallbackInfo& info) {
  int amount = 0;
  const long status = OrErrno(ioctl(ToInt(info[0]), SIOCOUTQ, &amount));
  return Result(info, status < 0 ? status : amount);
}

Napi::Value ResetOnClose(const Napi::CallbackInfo& info) {
  const linger option{ToInt(info[1]), 0};
  return Result(info,
                OrErrno(setsockopt(ToInt(info[0]), SOL_SOCKET, SO_LINGER, &option, sizeof option)));
}

}  // namespace

void ExportUnixSocket(Napi::Env env, Napi::Object exports) {
  exports.Set("sendUnixDatagram", Napi::Function::New<SendUnixDatagram>(env));
  exports.Set("unreadByPeer", Napi::Function::New<UnreadByPeer>(env));
  exports.Set("resetOnClose", Napi::Function::New<ResetOnClose>(env));

  Napi::Object streams = Napi::Object::New(env);
  streams.Set("connect", Napi::Function::New<Connect>(env));
  streams.Set("listen", Napi::Function::New<Listen>(env));
  streams.Set("isListener", Napi::Function::New<IsListener>(env));
  streams.Set("takeOver", Napi::Function::New<TakeOver>(env));
  streams.Set("accept", Napi::Function::New<Accept>(env));
  streams.Set("peerIds", Napi::Function::New<PeerIds>(env));
  streams.Set("peerGroups", Napi::Function::New<PeerGroups>(env));
  streams.Set("setSendBuffer", Napi::Function::New<SetSendBuffer>(env));
  streams.Set("send", Napi::Function::New<Send>(env));
  streams.Set("receive", Napi::Function::New<Receive>(env));
  streams.Set("peek", Napi::Function::New<Peek>(env));
  streams.Set("unread", Napi::Function::New<Unread>(env));
  streams.Set("endWriting", Napi::Function::New<EndWriting>(env));
  streams.Set("wait", Napi::Function::New<Wait>(env));
  streams.Set("openEpoll", Napi::Function::New<OpenEpoll>(env));
  streams.Set("controlEpoll", Napi::Function::New<ControlEpoll>(env));
  streams.Set("takeEvents", Napi::Function::New<TakeEvents>(env));
  exports.Set("unixStreams", streams);
}

}  // namespace argo
