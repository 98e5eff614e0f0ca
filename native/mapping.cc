#include "mapping.h"

#include <memory>

#include "owned.h"

namespace argo {
namespace {

// MADV_POPULATE_WRITE, which is missing from older C libraries' headers.
constexpr int kPopulateWrite = 23;
constexpr napi_type_tag kMappingTag = {0x78656e2d6172676f, 0x6d617070696e6731};

// A mapping that JavaScript holds. A thread that watches it has let go before it is unmapped.
struct Mapping {
  OwnedMap map;
  WordList* watched_by = nullptr;

  ~Mapping() { Reset(); }

  void Reset() {
    if (watched_by) watched_by->Remove(&watched_by);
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

Napi::Value Populate(const Napi::CallbackInfo& info) {
  const Bytes bytes = ToBytes(info[0]);
  const size_t page = sysconf(_SC_PAGESIZE);
  const size_t skipped = -reinterpret_cast<uintptr_t>(bytes.data) % page;
  if (bytes.size < skipped + page) return Result(info, 0);
  const size_t size = (bytes.size - skipped) / page * page;
  return Result(info, OrErrno(madvise(bytes.data + skipped, size, kPopulateWrite)));
}

}  // namespace

long WatchWord(const Napi::Value& buffer, uint64_t index, WordList* list) {
  Mapping* mapping = ToMapping(buffer);
  if (mapping == nullptr) return -EBADF;
  const Bytes bytes = mapping->map.Get();
  if (index >= bytes.size / sizeof(uint32_t)) return -EINVAL;
  if (mapping->watched_by) return -EBUSY;
  list->Add(reinterpret_cast<const uint32_t*>(bytes.data) + index, &mapping->watched_by);
  return 0;
}

void ExportMapping(Napi::Env env, Napi::Object exports) {
  exports.Set("map", Napi::Function::New<Map>(env));
  exports.Set("unmap", Napi::Function::New<Unmap>(env));
  exports.Set("populate", Napi::Function::New<Populate>(env));
  exports.Set("readPagemap", Napi::Function::New<ReadPagemap>(env));
}

}  // namespace argo
