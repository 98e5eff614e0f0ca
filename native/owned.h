// Owners of a descriptor and of a shared mapping. Reset() may be called any number of times.
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cerrno>

#include "arguments.h"

namespace argo {

class OwnedFd {
 public:
  OwnedFd() = default;
  OwnedFd(const OwnedFd&) = delete;
  OwnedFd& operator=(const OwnedFd&) = delete;
  ~OwnedFd() { Reset(); }

  // -1 once closed, so that a late system call gets EBADF.
  int Get() const { return fd_; }

  void Reset(int fd = -1) {
    if (fd_ >= 0) close(fd_);
    fd_ = fd;
  }

  // Returns 0 or -errno.
  long Duplicate(int fd) {
    const long copy = OrErrno(fcntl(fd, F_DUPFD_CLOEXEC, 0));
    if (copy < 0) return copy;
    Reset(static_cast<int>(copy));
    return 0;
  }

 private:
  int fd_ = -1;
};

class OwnedMap {
 public:
  OwnedMap() = default;
  OwnedMap(const OwnedMap&) = delete;
  OwnedMap& operator=(const OwnedMap&) = delete;
  ~OwnedMap() { Reset(); }

  // Empty once unmapped.
  Bytes Get() const { return bytes_; }

  void Reset() {
    if (bytes_.data != nullptr) munmap(bytes_.data, bytes_.size);
    bytes_ = {};
  }

  // Returns 0 or -errno. A forked child gets none of it.
  long Map(int fd, uint64_t offset, size_t size, int extra_flags = 0) {
    Reset();
    void* address = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED | extra_flags, fd,
                         static_cast<off_t>(offset));
    if (address == MAP_FAILED) return -errno;
    bytes_ = {static_cast<uint8_t*>(address), size};
    const long advised = OrErrno(madvise(address, size, MADV_DONTFORK));
    if (advised < 0) Reset();
    return advised;
  }

 private:
  Bytes bytes_;
};

}  // namespace argo
