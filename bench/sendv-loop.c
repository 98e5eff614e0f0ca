/* The limits: a bare loop of sendv hypercalls, one to an ioctl, and memcpy.
 *
 *   sendv-loop SIZE SECONDS DOMAIN PORT    prints messages a second
 *   sendv-loop SIZE SECONDS                prints copies a second
 */
#include <time.h>

#include "../test/xen/driver.h"

enum { ARGO_OP = 39, SENDV = 3, CLOCK_EVERY = 64 };

static char source[65536], target[2 * 65536];

int main(int argc, char **argv) {
  if (argc != 3 && argc != 5) return 2;
  int sending = argc == 5, privcmd = sending ? must(open("/dev/xen/privcmd", O_RDWR), "open") : -1;
  size_t size = atol(argv[1]);
  if (size > sizeof source) return 2;
  struct address route[2] = {{0, ANY_DOMAIN, 0}};
  if (sending) route[1] = (struct address){atoi(argv[4]), atoi(argv[3]), 0};
  uint64_t iov[2] = {(uintptr_t)memset(source, 1, sizeof source), size};
  uint64_t call[6] = {ARGO_OP, SENDV, (uintptr_t)route, (uintptr_t)iov, 1, 0};

  struct timespec start, now;
  double elapsed = 0, done = 0;
  clock_gettime(CLOCK_MONOTONIC, &start);
  while (elapsed < atof(argv[2])) {
    for (int i = 0; i < CLOCK_EVERY; i++) {
      if (!sending)
        __asm__ volatile("" : : "r"(memcpy(target + i % 2 * size, source, size)) : "memory");
      if (!sending || ioctl(privcmd, _IOC(_IOC_NONE, 'P', 0, sizeof call), call) >= 0)
        done++;
      else if (errno != EAGAIN)
        must(-1, "sendv");
    }
    clock_gettime(CLOCK_MONOTONIC, &now);
    elapsed = now.tv_sec - start.tv_sec + (now.tv_nsec - start.tv_nsec) / 1e9;
  }
  printf("rate %f\n", done / elapsed);
  return 0;
}
