#include "journal.h"

#include <algorithm>

namespace argo {
namespace {

constexpr int kFaultAttempts = 16;

}  // namespace

Napi::Function Journal::Define(Napi::Env env) {
  return DefineClass(env, "Journal",
                     {
                         InstanceMethod<&Journal::Open>("open"),
                         InstanceMethod<&Journal::Run>("run"),
                         InstanceMethod<&Journal::Bequeath>("bequeath"),
                         InstanceMethod<&Journal::Seal>("seal"),
                         InstanceMethod<&Journal::Settle>("settle"),
                     });
}

Journal::~Journal() { Finish(); }

// (privcmd, file, size). Both descriptors are duplicated: finalizers run in no fixed order.
Napi::Value Journal::Open(const Napi::CallbackInfo& info) {
  if (file_.Get() >= 0) return Result(info, -EBUSY);
  long failed = privcmd_.Duplicate(ToInt(info[0]));
  if (!failed) failed = file_.Duplicate(ToInt(info[1]));
  if (!failed) failed = map_.Map(file_.Get(), 0, ToUnsigned(info[2]));
  if (failed) Finish();
  return Result(info, failed);
}

MulticallEntry* Journal::ToEntry(const Napi::Value& value) const {
  const uint64_t offset = ToUnsigned(value);
  if (offset % alignof(MulticallEntry) != 0 || offset + sizeof(MulticallEntry) > map_.Get().size) {
    throw Napi::RangeError::New(value.Env(), "no such journal entry");
  }
  return reinterpret_cast<MulticallEntry*>(map_.Get().data + offset);
}

// Returns the multicall's own result. The call's is in the entry.
long Journal::Perform(MulticallEntry* entry, const Call& call) const {
  TouchBuffers(call);
  entry->op = call.op;
  std::copy(call.args.begin(), call.args.end(), entry->args);
  const long result = Hypercall(privcmd_.Get(), kMulticall, {Handle(entry), 1});
  std::fill(std::begin(entry->args), std::end(entry->args), 0);
  return result;
}

// (entry, op, ...args)
Napi::Value Journal::Run(const Napi::CallbackInfo& info) {
  const Call call = ToCall(info, 1, map_.Get());
  MulticallEntry* entry = ToEntry(info[0]);
  const long failed = Perform(entry, call);
  return Result(info, failed ? failed : entry->result);
}

// (entry, tolerated, op, ...args)
void Journal::Bequeath(const Napi::CallbackInfo& info) {
  for (size_t i = 0; i < info.Length(); i++) {
    if (info[i].IsTypedArray()) {
      throw Napi::TypeError::New(info.Env(), "a will can refer only to its own file");
    }
  }
  const Call call = ToCall(info, 2, map_.Get());
  will_.push_back({ToEntry(info[0]), ToInt(info[1]), call});
}

void Journal::Seal(const Napi::CallbackInfo&) { sealed_ = true; }

Napi::Value Journal::Settle(const Napi::CallbackInfo& info) { return Result(info, Finish()); }

long Journal::Complete(const Step& step) const {
  const auto done = [&] { return step.entry->result == 0 || step.entry->result == step.tolerated; };
  long result = -EFAULT;
  for (int i = 0; i < kFaultAttempts && result == -EFAULT && !done(); i++) {
    result = Perform(step.entry, step.call);
    if (result == 0) result = step.entry->result;
  }
  return done() ? 0 : result;
}

long Journal::Finish() {
  long failed = sealed_ ? 0 : -ECANCELED;
  for (const Step& step : will_) {
    if (!failed) failed = Complete(step);
  }
  will_.clear();
  sealed_ = false;
  map_.Reset();
  if (!failed) failed = OrErrno(ftruncate(file_.Get(), 0));
  file_.Reset();
  privcmd_.Reset();
  return failed;
}

}  // namespace argo
