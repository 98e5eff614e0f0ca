// soft-reset DOMAIN [now]: asks Xen, from dom0, for what a guest's kernel asks before a kexec. With
// `now` it also carries that out, as a toolstack then would.
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>

enum { SCHED_OP = 29, REMOTE_SHUTDOWN = 4, SOFT_RESET = 5 };
enum { DOMCTL = 36, DOMCTL_SOFT_RESET = 79, DOMCTL_VERSION = 0x15 };

int main(int argc, char** argv) {
  if (argc < 2) return 2;
  struct {
    uint16_t domain;
    uint32_t reason;
  } request = {atoi(argv[1]), SOFT_RESET};
  uint64_t call[6] = {SCHED_OP, REMOTE_SHUTDOWN, (uintptr_t)&request};
  const int privcmd = open("/dev/xen/privcmd", O_RDWR);
  const unsigned long hypercall = _IOC(_IOC_NONE, 'P', 0, sizeof call);
  uint32_t domctl[64] = {DOMCTL_SOFT_RESET, DOMCTL_VERSION, request.domain};
  uint64_t reset[6] = {DOMCTL, (uintptr_t)domctl};
  if (ioctl(privcmd, hypercall, call) == 0 && (argc == 2 || ioctl(privcmd, hypercall, reset) == 0))
    return 0;
  perror("soft-reset");
  return 1;
}
