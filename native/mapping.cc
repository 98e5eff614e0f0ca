#include "mapping.h"

#include <sys/stat.h>
#include <sys/syscall.h>

#include <memory>
#include <utility>

#include "owned.h"

namespace argo {
namespace {

constexpr napi_type_tag kMappingTag = {0x78656e2d6172676f, 0x6d617070696e6731};

// fstat() itself is a symbol that glibc 2.28 lacks.
long Describe(int fd, struct stat* file) { return syscall(SYS_fstat, fd, file); }

struct Mapping;
// This thread's mappings that are watched, or were.
thread_local Mapping* first_watched = nullptr;

// A mapping that JavaScript holds. A thread that watches it has let go before it is unmapped.
struct Mapping {
  OwnedMap map;
  struct stat file {};
  WordList* watched_by = nullptr;
  Mapping* next_watched = nullptr;

  ~Mapping() { Reset(); }

  void StopWatching() {
    if (watched_by) watched_by->Remove(&watched_by);
    Mapping** link = &first_watched;
    while (*link != nullptr && *link != this) link = &(*link)->next_watched;
    if (*link == this) *link = next_watched;
  }

  void Reset() {
    StopWatching();
    map.Reset();
  }
};

// Null once the buffer is detached: its mapping may have been deleted by then.
Mapping* ToMapping(const Napi::Value& value) {
  if (!value.IsArrayBuffer() || !value.As<Napi::Object>().CheckTypeTag(&kMappingTag)) {
    throw Napi::TypeError::New(value.Env(), "expected a buffer from map()");
  }
  void* mapping = nullptr;
  if (!value.As<Napi::ArrayBuffer>().IsDetached()) napi_unwrap(value.Env(), value, &mapping);
  return static_cast<Mapping*>(mapping);
}

Napi::Value Map(const Napi::CallbackInfo& info) {
  auto owned = std::make_unique<Mapping>();
  if (Describe(ToInt(info[0]), &owned->file) < 0) return Result(info, -errno);
  const long failed = owned->map.Map(ToInt(info[0]), ToUnsigned(info[1]), ToUnsigned(info[2]),
                                     info[3].ToBoolean() ? MAP_POPULATE : 0);
  if (failed) return Result(info, failed);

  const Bytes bytes = owned->map.Get();
  auto buffer = Napi::ArrayBuffer::New(
      info.Env(), bytes.data, bytes.size,
      [](Napi::Env, void*, Mapping* mapping) { delete mapping; }, owned.get());
  Mapping* mapping = owned.release();
  buffer.TypeTag(&kMappingTag);
  if (napi_wrap(info.Env(), buffer, mapping, nullptr, nullptr, nullptr) != napi_ok) {
    throw Napi::Error::New(info.Env());
  }
  return buffer;
}

void Unmap(const Napi::CallbackInfo& info) {
  Mapping* mapping = ToMapping(info[0]);
  if (mapping == nullptr) return;
  // Node runs the finalizer from the event loop, so the mapping is still ours after this.
  info[0].As<Napi::ArrayBuffer>().Detach();
  mapping->Reset();
}

Napi::Value ReadPagemap(const Napi::CallbackInfo& info) {
  const int pagemap = ToInt(info[0]);
  const Mapping* mapping = ToMapping(info[1]);
  const Bytes entries = ToBytes(info[2]);
  if (mapping == nullptr) return Result(info, -EBADF);

  const Bytes bytes = mapping->map.Get();
  const size_t page = sysconf(_SC_PAGESIZE);
  if (entries.size != bytes.size / page * sizeof(uint64_t)) return Result(info, -EINVAL);
  const auto offset = reinterpret_cast<uintptr_t>(bytes.data) / page * sizeof(uint64_t);
  return Result(info,
                OrErrno(pread(pagemap, entries.data, entries.size, static_cast<off_t>(offset))));
}

}  // namespace

long WatchWord(const Napi::Value& buffer, uint64_t index, WordList* list) {
  Mapping* mapping = ToMapping(buffer);
  if (mapping == nullptr) return -EBADF;
  const Bytes bytes = mapping->map.Get();
  if (index >= bytes.size / sizeof(uint32_t)) return -EINVAL;
  if (mapping->watched_by) return -EBUSY;
  mapping->StopWatching();
  mapping->next_watched = std::exchange(first_watched, mapping);
  list->Add(reinterpret_cast<const uint32_t*>(bytes.data) + index, &mapping->watched_by);
  return 0;
}

long EmptyFile(int fd) {
  struct stat file {};
  if (Describe(fd, &file) < 0) return -errno;
  for (Mapping* mapping = first_watched; mapping != nullptr; mapping = mapping->next_watched) {
    if (mapping->file.st_dev == file.st_dev && mapping->file.st_ino == file.st_ino) {
      mapping->StopWatching();
    }
  }
  return OrErrno(ftruncate(fd, 0));
}

void ExportMapping(Napi::Env env, Napi::Object exports) {
  exports.Set("map", Napi::Function::New<Map>(env));
  exports.Set("unmap", Napi::Function::New<Unmap>(env));
  exports.Set("readPagemap", Napi::Function::New<ReadPagemap>(env));
}

}  // namespace argo
