#include "system.h"

#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <ctime>
#include <string>

#include "fatal_signals.h"
#include "owned.h"

namespace argo {
namespace {

// The same on x64 and arm64, and missing from older C libraries' headers.
constexpr long kOpenTree = 428;
constexpr long kPidfdOpen = 434;
constexpr long kPidfdGetfd = 438;
constexpr int kOpenTreeClone = 1;

std::string ToText(const Napi::Value& value) { return value.As<Napi::String>(); }

Napi::Value Open(const Napi::CallbackInfo& info) {
  return Result(info, OrErrno(open(ToText(info[0]).c_str(), ToInt(info[1]) | O_CLOEXEC, 0600)));
}

Napi::Value MakeFifo(const Napi::CallbackInfo& info) {
  return Result(info, OrErrno(mkfifo(ToText(info[0]).c_str(), 0600)));
}

Napi::Value MountRamfs(const Napi::CallbackInfo& info) {
  const unsigned long flags =
      MS_NOSUID | MS_NODEV | MS_NOEXEC | (info[1].ToBoolean() ? MS_RDONLY : 0);
  return Result(info,
                OrErrno(mount("xen-argo", ToText(info[0]).c_str(), "ramfs", flags, "mode=0700")));
}

// Private, so that unmounting the source does not spread to the copy.
Napi::Value BindMount(const Napi::CallbackInfo& info) {
  const std::string to = ToText(info[1]);
  long result = OrErrno(mount(ToText(info[0]).c_str(), to.c_str(), "", MS_BIND | MS_REC, nullptr));
  if (result == 0) result = OrErrno(mount("", to.c_str(), "", MS_PRIVATE | MS_REC, nullptr));
  return Result(info, result);
}

Napi::Value CoarseTime(const Napi::CallbackInfo& info) {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return Napi::Number::New(
      info.Env(), static_cast<double>(now.tv_sec) * 1e3 + static_cast<double>(now.tv_nsec) / 1e6);
}

Napi::Value CloneMount(const Napi::CallbackInfo& info) {
  return Result(info, OrErrno(syscall(kOpenTree, AT_FDCWD, ToText(info[0]).c_str(),
                                      kOpenTreeClone | O_CLOEXEC)));
}

Napi::Value CopyDescriptor(const Napi::CallbackInfo& info) {
  const int fd = ToInt(info[1]);
  const long opened = OrErrno(syscall(kPidfdOpen, ToInt(info[0]), 0));
  if (opened < 0) return Result(info, opened);
  OwnedFd process;
  process.Reset(static_cast<int>(opened));
  // The kernel sets close-on-exec on the copy.
  return Result(info, OrErrno(syscall(kPidfdGetfd, process.Get(), fd, 0)));
}

void CatchSignals(const Napi::CallbackInfo&) { CatchFatalSignals(SignalLock()); }

}  // namespace

void ExportSystem(Napi::Env env, Napi::Object exports) {
  exports.Set("open", Napi::Function::New<Open>(env));
  exports.Set("makeFifo", Napi::Function::New<MakeFifo>(env));
  exports.Set("mountRamfs", Napi::Function::New<MountRamfs>(env));
  exports.Set("bindMount", Napi::Function::New<BindMount>(env));
  exports.Set("coarseTime", Napi::Function::New<CoarseTime>(env));
  exports.Set("cloneMount", Napi::Function::New<CloneMount>(env));
  exports.Set("copyDescriptor", Napi::Function::New<CopyDescriptor>(env));
  exports.Set("catchFatalSignals", Napi::Function::New<CatchSignals>(env));
  exports.Set("pageSize", static_cast<double>(sysconf(_SC_PAGESIZE)));
}

}  // namespace argo
