#include "journal.h"

#include <algorithm>
#include <utility>

#include "mapping.h"

namespace argo {
namespace {

constexpr int kFaultAttempts = 16;

}  // namespace

Napi::Function Journal::Define(Napi::Env env) {
  return DefineClass(env, "Journal",
                     {
                         InstanceMethod<&Journal::Open>("open"),
                         InstanceMethod<&Journal::Precede>("precede"),
                         InstanceMethod<&Journal::Run>("run"),
                         InstanceMethod<&Journal::AddCleanup>("addCleanup"),
                         InstanceMethod<&Journal::UndoOnSignal>("undoOnSignal"),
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

// One multicall, in the entries that end with `last`. Returns its own result: each call's is in its
// entry.
long Journal::Perform(MulticallEntry* last, std::initializer_list<const Call*> calls) const {
  MulticallEntry* const first = last + 1 - calls.size();
  MulticallEntry* entry = first;
  for (const Call* call : calls) {
    TouchBuffers(*call);
    entry->op = call->op;
    std::copy(call->args.begin(), call->args.end(), entry->args);
    entry++;
  }
  const long result = Hypercall(privcmd_.Get(), kMulticall, {Handle(first), calls.size()});
  for (entry = first; entry <= last; entry++) {
    std::fill(std::begin(entry->args), std::end(entry->args), 0);
  }
  return result;
}

// A call that is kept for later must not point into memory that JavaScript can free.
Call Journal::ToKeptCall(const Napi::CallbackInfo& info, size_t first) const {
  for (size_t i = first; i < info.Length(); i++) {
    if (info[i].IsTypedArray()) {
      throw Napi::TypeError::New(info.Env(), "a kept call can refer only to its own file");
    }
  }
  return ToCall(info, first, map_.Get());
}

// (op, ...args)
void Journal::Precede(const Napi::CallbackInfo& info) { prelude_ = ToKeptCall(info, 0); }

// (entry, op, ...args)
Napi::Value Journal::Run(const Napi::CallbackInfo& info) {
  const std::optional<Call> prelude = std::exchange(prelude_, std::nullopt);
  const Call call = ToCall(info, 1, map_.Get());
  MulticallEntry* entry = ToEntry(info[0]);
  if (prelude && ToUnsigned(info[0]) < sizeof *entry) {
    throw Napi::RangeError::New(info.Env(), "no journal entry before this one");
  }
  long failed;
  {
    // Or a ring could be registered again after the handler has recorded it as unregistered.
    const SignalLock lock;
    failed = prelude ? Perform(entry, {&*prelude, &call}) : Perform(entry, {&call});
  }
  return Result(info, failed ? failed : entry->result);
}

// (entry, tolerated, op, ...args)
void Journal::AddCleanup(const Napi::CallbackInfo& info) {
  const Call call = ToKeptCall(info, 2);
  cleanups_.push_back({ToEntry(info[0]), ToInt(info[1]), call});
}

// (done, entry, tolerated, op, ...args)
void Journal::UndoOnSignal(const Napi::CallbackInfo& info) {
  const MulticallEntry* done = ToEntry(info[0]);
  const Step step = {ToEntry(info[1]), ToInt(info[2]), ToKeptCall(info, 3)};
  const SignalLock lock;
  to_undo_ = done;
  undo_ = step;
  Enable(lock);
}

void Journal::Seal(const Napi::CallbackInfo&) { sealed_ = true; }

Napi::Value Journal::Settle(const Napi::CallbackInfo& info) { return Result(info, Finish()); }

long Journal::Complete(const Step& step) const {
  const auto done = [&] { return step.entry->result == 0 || step.entry->result == step.tolerated; };
  long result = -EFAULT;
  for (int i = 0; i < kFaultAttempts && result == -EFAULT && !done(); i++) {
    result = Perform(step.entry, {&step.call});
    if (result == 0 && IsDeniedUnmap(step.call)) step.entry->result = -EACCES;
    if (result == 0) result = step.entry->result;
  }
  return done() ? 0 : result;
}

void Journal::OnFatalSignal() const {
  if (to_undo_->result == 0) Complete(undo_);
}

long Journal::RunCleanups() {
  const SignalLock lock;
  long failed = sealed_ ? 0 : -ECANCELED;
  for (const Step& step : cleanups_) {
    if (!failed) failed = Complete(step);
  }
  Disable(lock);
  return failed;
}

long Journal::Finish() {
  long failed = RunCleanups();
  cleanups_.clear();
  prelude_.reset();
  sealed_ = false;
  map_.Reset();
  if (!failed) failed = EmptyFile(file_.Get());
  file_.Reset();
  privcmd_.Reset();
  return failed;
}

}  // namespace argo
