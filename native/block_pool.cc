#include "block_pool.h"

#include <sys/mman.h>

#include <cerrno>
#include <vector>

#include "arguments.h"

namespace argo {

// Node runs finalizers on the thread that made the buffer, so this needs no lock. It counts its
// users itself, since std::shared_ptr needs a newer glibc than Node does.
struct BlockPool::Store {
  explicit Store(size_t size) : block_size(size) {}

  void Release() {
    if (--users > 0) return;
    Keep(0);
    delete this;
  }

  void Keep(size_t count) {
    most_kept = count;
    for (; unused.size() > most_kept; unused.pop_back()) munmap(unused.back(), block_size);
    // So that Give() never allocates.
    unused.reserve(most_kept);
  }

  void Give(void* block) {
    if (unused.size() < most_kept) {
      unused.push_back(block);
    } else {
      munmap(block, block_size);
    }
  }

  void* Take() {
    if (unused.empty()) {
      const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE;
      return mmap(nullptr, block_size, PROT_READ | PROT_WRITE, flags, -1, 0);
    }
    void* block = unused.back();
    unused.pop_back();
    return block;
  }

  const size_t block_size;
  size_t users = 1;
  size_t most_kept = 0;
  std::vector<void*> unused;
};

Napi::Function BlockPool::Define(Napi::Env env) {
  return DefineClass(env, "BlockPool",
                     {
                         InstanceMethod<&BlockPool::Take>("take"),
                         InstanceMethod<&BlockPool::Keep>("keep"),
                     });
}

BlockPool::BlockPool(const Napi::CallbackInfo& info)
    : ObjectWrap(info), store_(new Store(ToUnsigned(info[0]))) {}

BlockPool::~BlockPool() { store_->Release(); }

Napi::Value BlockPool::Take(const Napi::CallbackInfo& info) {
  void* block = store_->Take();
  if (block == MAP_FAILED) return Result(info, -errno);
  store_->users++;
  const auto give_back = [](Napi::Env, void* freed, Store* store) {
    store->Give(freed);
    store->Release();
  };
  return Napi::ArrayBuffer::New(info.Env(), block, store_->block_size, give_back, store_);
}

void BlockPool::Keep(const Napi::CallbackInfo& info) {
  const int count = ToInt(info[0]);
  if (count < 0) throw Napi::RangeError::New(info.Env(), "expected a count");
  store_->Keep(count);
}

}  // namespace argo
