// Work that is done when a signal is about to end the process.
//
// It runs in a signal handler, so it needs no event loop, and serves every thread. The handler is
// installed only where the signal would be fatal anyway. JavaScript cannot see it, and a listener
// of the program's replaces it.
#pragma once

#include <csignal>

namespace argo {

// Keeps the handler out, in all threads. Once that has begun, the constructor never returns. Do not
// allocate or free while holding it: the handler may have interrupted malloc, and be waiting.
class SignalLock {
 public:
  SignalLock();
  SignalLock(const SignalLock&) = delete;
  SignalLock& operator=(const SignalLock&) = delete;
  ~SignalLock();

 private:
  sigset_t mask_;
};

class SignalCleanup {
 public:
  // Must be async-signal-safe.
  virtual void OnFatalSignal() const = 0;

 protected:
  ~SignalCleanup() = default;
  void Enable(const SignalLock&);
  void Disable(const SignalLock&);

 private:
  static void HandleSignal(int signal);
  friend void CatchFatalSignals(const SignalLock&);

  SignalCleanup* next_ = nullptr;
};

// Installs the handler again, if any cleanup is enabled. libuv restores the default action when a
// signal's last listener is removed, whatever was there before.
void CatchFatalSignals(const SignalLock&);

}  // namespace argo
