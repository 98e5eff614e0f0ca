// Hypercalls whose results Xen itself writes into a file.
//
// A process can be killed between a hypercall and the instruction after it. So each call goes
// through a multicall that lies in the file's mapping, and whoever finds the file later
// knows what was done.
//
// The cleanups are a list of such calls. They are run by settle(), or else by garbage collection
// or the end of the thread, where no JavaScript can run. Only when all are done is the file
// emptied.
//
// A fatal signal makes one call only, since other threads go on using what the rest would free. To
// whoever finds the file, that is like a kill in the middle of the cleanups.
#pragma once

#include <napi.h>

#include <initializer_list>
#include <optional>
#include <vector>

#include "fatal_signals.h"
#include "hypercall.h"
#include "owned.h"

namespace argo {

class Journal : public Napi::ObjectWrap<Journal>, private SignalCleanup {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit Journal(const Napi::CallbackInfo& info) : ObjectWrap(info) {}
  ~Journal() override;

 private:
  struct Step {
    MulticallEntry* entry;
    // A result that counts as done, besides 0.
    int tolerated;
    Call call;
  };

  Napi::Value Open(const Napi::CallbackInfo& info);
  void Precede(const Napi::CallbackInfo& info);
  Napi::Value Run(const Napi::CallbackInfo& info);
  void AddCleanup(const Napi::CallbackInfo& info);
  void UndoOnSignal(const Napi::CallbackInfo& info);
  void Seal(const Napi::CallbackInfo& info);
  Napi::Value Settle(const Napi::CallbackInfo& info);

  MulticallEntry* ToEntry(const Napi::Value& offset) const;
  Call ToKeptCall(const Napi::CallbackInfo& info, size_t first) const;
  long Perform(MulticallEntry* last, std::initializer_list<const Call*> calls) const;
  long Complete(const Step& step) const;
  void OnFatalSignal() const override;
  long RunCleanups();
  long Finish();

  OwnedFd privcmd_;
  OwnedFd file_;
  OwnedMap map_;
  std::optional<Call> prelude_;
  std::vector<Step> cleanups_;
  // A thread can be terminated halfway through adding its cleanups. Half of them never run.
  bool sealed_ = false;
  // A fatal signal takes the step if the call in that entry has succeeded. Under the SignalLock.
  const MulticallEntry* to_undo_ = nullptr;
  Step undo_{};
};

}  // namespace argo
