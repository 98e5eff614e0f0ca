// soft-reset DOMAIN: asks Xen, from dom0, for what a guest's kernel asks before a kexec.
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>

enum { SCHED_OP = 29, REMOTE_SHUTDOWN = 4, SOFT_RESET = 5 };

int main(int argc, char** argv) {
  if (argc != 2) return 2;
  struct {
    uint16_t domain;
    uint32_t reason;
  } request = {atoi(argv[1]), SOFT_RESET};
  uint64_t call[6] = {SCHED_OP, REMOTE_SHUTDOWN, (uintptr_t)&request};
  const int privcmd = open("/dev/xen/privcmd", O_RDWR);
  if (ioctl(privcmd, _IOC(_IOC_NONE, 'P', 0, sizeof call), call) == 0) return 0;
  perror("soft-reset");
  return 1;
}
