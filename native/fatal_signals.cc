#include "fatal_signals.h"

#include <unistd.h>

#include <atomic>
#include <ctime>

namespace argo {
namespace {

// SIGABRT is how Node ends when its heap is full.
constexpr int kSignals[] = {SIGHUP, SIGINT, SIGQUIT, SIGABRT, SIGUSR2, SIGTERM};

std::atomic_flag is_locked = ATOMIC_FLAG_INIT;
// The lock guards these.
SignalCleanup* first_cleanup = nullptr;
struct sigaction replaced[NSIG];

// Node's own handler for SIGINT and SIGTERM runs once: it resets the terminal, and raises the
// signal again. libuv's, which calls the program's listeners, has SA_RESTART.
bool IsFatal(const struct sigaction& action) {
  if (action.sa_handler == SIG_DFL) return true;
  const unsigned flags = action.sa_flags;
  return action.sa_handler != SIG_IGN && (flags & (SA_RESETHAND | SA_RESTART)) == SA_RESETHAND;
}

struct sigaction ActionOf(int signal) {
  struct sigaction action {};
  sigaction(signal, nullptr, &action);
  return action;
}

}  // namespace

SignalLock::SignalLock() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : kSignals) sigaddset(&signals, signal);
  // On Linux this is for the calling thread only. pthread_sigmask would need glibc 2.32.
  sigprocmask(SIG_BLOCK, &signals, &mask_);
  const timespec nap = {0, 100'000};
  while (is_locked.test_and_set(std::memory_order_acquire)) nanosleep(&nap, nullptr);
}

SignalLock::~SignalLock() {
  is_locked.clear(std::memory_order_release);
  sigprocmask(SIG_SETMASK, &mask_, nullptr);
}

void SignalCleanup::Enable(const SignalLock& lock) {
  Disable(lock);
  next_ = first_cleanup;
  first_cleanup = this;
  if (next_ == nullptr) CatchFatalSignals(lock);
}

void SignalCleanup::Disable(const SignalLock&) {
  SignalCleanup** link = &first_cleanup;
  while (*link != nullptr && *link != this) link = &(*link)->next_;
  if (*link == nullptr) return;
  *link = next_;
  if (first_cleanup != nullptr) return;
  // Node unloads an addon with the last worker that used it, so no handler may be left behind.
  for (const int signal : kSignals) {
    if (ActionOf(signal).sa_handler == HandleSignal) sigaction(signal, &replaced[signal], nullptr);
  }
}

void SignalCleanup::HandleSignal(int signal) {
  const SignalLock lock;
  for (const SignalCleanup* each = first_cleanup; each != nullptr; each = each->next_) {
    each->OnFatalSignal();
  }
  sigaction(signal, &replaced[signal], nullptr);
  sigset_t only;
  sigemptyset(&only);
  sigaddset(&only, signal);
  raise(signal);
  sigprocmask(SIG_UNBLOCK, &only, nullptr);
  // Another thread has added a listener just now, but the cleanups cannot be undone.
  _exit(128 + signal);
}

void CatchFatalSignals(const SignalLock&) {
  // The first process of a container ignores every signal that it does not handle.
  if (first_cleanup == nullptr || getpid() == 1) return;
  struct sigaction ours {};
  ours.sa_handler = SignalCleanup::HandleSignal;
  sigfillset(&ours.sa_mask);
  for (const int signal : kSignals) {
    if (!IsFatal(ActionOf(signal))) continue;
    struct sigaction before {};
    sigaction(signal, &ours, &before);
    // Another thread may have added a listener between the two calls.
    if (IsFatal(before)) {
      replaced[signal] = before;
    } else {
      sigaction(signal, &before, nullptr);
    }
  }
}

}  // namespace argo
