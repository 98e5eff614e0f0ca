#include "block_pool.h"

#include <sys/mman.h>

#include <cerrno>
#include <vector>

#include "arguments.h"

namespace argo {

// Node runs finalizers on the thread that made the buffer, so this needs no lock.
struct BlockPool::Store {
  explicit Store(size_t size) : block_size(size) {}
  ~Store() { Keep(0); }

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
    : ObjectWrap(info), store_(std::make_shared<Store>(ToUnsigned(info[0]))) {}

Napi::Value BlockPool::Take(const Napi::CallbackInfo& info) {
  using Owner = std::shared_ptr<Store>;
  auto owner = std::make_unique<Owner>(store_);
  void* block = store_->Take();
  if (block == MAP_FAILED) return Result(info, -errno);
  const auto give_back = [](Napi::Env, void* freed, Owner* store) {
    (*store)->Give(freed);
    delete store;
  };
  return Napi::ArrayBuffer::New(info.Env(), block, store_->block_size, give_back, owner.release());
}

void BlockPool::Keep(const Napi::CallbackInfo& info) {
  const int count = ToInt(info[0]);
  if (count < 0) throw Napi::RangeError::New(info.Env(), "expected a count");
  store_->Keep(count);
}

}  // namespace argo
