// Values that cross from JavaScript, and results that go back.
#pragma once

#include <napi.h>

#include <cstddef>
#include <cstdint>

namespace argo {

// Valid until JavaScript runs again. A detached buffer is empty.
struct Bytes {
  uint8_t* data = nullptr;
  size_t size = 0;
};

Bytes ToBytes(const Napi::Value& value);

// A whole number from 0 to 2^53.
uint64_t ToUnsigned(const Napi::Value& value);

int ToInt(const Napi::Value& value);

// A system call's return value, or -errno if it failed.
long OrErrno(long returned);

Napi::Value Result(const Napi::CallbackInfo& info, long value);

}  // namespace argo
