#include "arguments.h"

#include <cerrno>

namespace argo {

Bytes ToBytes(const Napi::Value& value) {
  napi_typedarray_type type;
  size_t length;
  void* data;
  const napi_status status =
      napi_get_typedarray_info(value.Env(), value, &type, &length, &data, nullptr, nullptr);
  if (status != napi_ok || type != napi_uint8_array) {
    throw Napi::TypeError::New(value.Env(), "expected a Uint8Array");
  }
  return {static_cast<uint8_t*>(data), data == nullptr ? 0 : length};
}

uint64_t ToUnsigned(const Napi::Value& value) {
  const double number = value.As<Napi::Number>().DoubleValue();
  if (!(number >= 0 && number <= 0x1p53) || number != static_cast<uint64_t>(number)) {
    throw Napi::RangeError::New(value.Env(), "expected a whole number, not negative");
  }
  return static_cast<uint64_t>(number);
}

int ToInt(const Napi::Value& value) { return value.As<Napi::Number>().Int32Value(); }

long OrErrno(long returned) { return returned < 0 ? -errno : returned; }

Napi::Value Result(const Napi::CallbackInfo& info, long value) {
  return Napi::Number::New(info.Env(), static_cast<double>(value));
}

}  // namespace argo
