#include "mapping.h"

#include <memory>

#include "owned.h"

namespace argo {
namespace {

// MADV_POPULATE_WRITE, which is missing from older C libraries' headers.
constexpr int kPopulateWrite = 23;
constexpr napi_type_tag kMappingTag = {0x78656e2d6172676f, 0x6d617070696e6731};

// Null once the buffer is detached: its mapping may have been deleted by then.
OwnedMap* ToMapping(const Napi::Value& value) {
  if (!value.IsArrayBuffer() || !value.As<Napi::Object>().CheckTypeTag(&kMappingTag)) {
    throw Napi::TypeError::New(value.Env(), "expected a buffer from map()");
  }
  void* mapping = nullptr;
  if (!value.As<Napi::ArrayBuffer>().IsDetached()) napi_unwrap(value.Env(), value, &mapping);
  return static_cast<OwnedMap*>(mapping);
}

Napi::Value Map(const Napi::CallbackInfo& info) {
  auto owned = std::make_unique<OwnedMap>();
  const long failed = owned->Map(ToInt(info[0]), ToUnsigned(info[1]), ToUnsigned(info[2]),
                                 info[3].ToBoolean() ? MAP_POPULATE : 0);
  if (failed) return Result(info, failed);

  const Bytes bytes = owned->Get();
  auto buffer = Napi::ArrayBuffer::New(
      info.Env(), bytes.data, bytes.size,
      [](Napi::Env, void*, OwnedMap* mapping) { delete mapping; }, owned.get());
  OwnedMap* mapping = owned.release();
  buffer.TypeTag(&kMappingTag);
  if (napi_wrap(info.Env(), buffer, mapping, nullptr, nullptr, nullptr) != napi_ok) {
    throw Napi::Error::New(info.Env());
  }
  return buffer;
}

void Unmap(const Napi::CallbackInfo& info) {
  OwnedMap* mapping = ToMapping(info[0]);
  if (mapping == nullptr) return;
  // Node runs the finalizer from the event loop, so the mapping is still ours after this.
  info[0].As<Napi::ArrayBuffer>().Detach();
  mapping->Reset();
}

Napi::Value ReadPagemap(const Napi::CallbackInfo& info) {
  const int pagemap = ToInt(info[0]);
  const OwnedMap* mapping = ToMapping(info[1]);
  const Bytes entries = ToBytes(info[2]);
  if (mapping == nullptr) return Result(info, -EBADF);

  const Bytes bytes = mapping->Get();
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

void ExportMapping(Napi::Env env, Napi::Object exports) {
  exports.Set("map", Napi::Function::New<Map>(env));
  exports.Set("unmap", Napi::Function::New<Unmap>(env));
  exports.Set("populate", Napi::Function::New<Populate>(env));
  exports.Set("readPagemap", Napi::Function::New<ReadPagemap>(env));
}

}  // namespace argo
