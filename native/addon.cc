// The addon makes system calls and owns handles. lib/native/addon.ts describes what it exports.
#include <napi.h>

#include "block_pool.h"
#include "event_source.h"
#include "file.h"
#include "journal.h"
#include "mapping.h"
#include "privcmd.h"
#include "ring_watcher.h"
#include "system.h"
#include "unix_socket.h"

namespace {

// Raised with every change to the exports, so that a binary from another release is refused.
constexpr int kInterfaceVersion = 6;

Napi::Object Init(Napi::Env env, Napi::Object exports) {
  exports.Set("interfaceVersion", kInterfaceVersion);
  exports.Set("BlockPool", argo::BlockPool::Define(env));
  exports.Set("EventSource", argo::EventSource::Define(env));
  exports.Set("File", argo::File::Define(env));
  exports.Set("Journal", argo::Journal::Define(env));
  exports.Set("Privcmd", argo::Privcmd::Define(env));
  exports.Set("RingWatcher", argo::RingWatcher::Define(env));
  argo::ExportMapping(env, exports);
  argo::ExportSystem(env, exports);
  argo::ExportUnixSocket(env, exports);
  return exports;
}

}  // namespace

NODE_API_MODULE(xen_argo, Init)
