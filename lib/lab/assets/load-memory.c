/* Copies a file into the memory of a paused HVM guest.
 *
 *   load-memory DOMAIN ADDRESS FILE
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <xenforeignmemory.h>

enum { PAGE = 4096, BATCH = 1024 };

static int fail(const char *what) {
  perror(what);
  return 1;
}

int main(int argc, char **argv) {
  if (argc != 4) return 2;
  xenforeignmemory_handle *xen = xenforeignmemory_open(NULL, 0);
  if (!xen) return fail("privcmd");
  FILE *file = fopen(argv[3], "r");
  if (!file) return fail(argv[3]);

  for (xen_pfn_t next = strtoul(argv[2], NULL, 0) / PAGE; !feof(file);) {
    static char data[BATCH * PAGE];
    xen_pfn_t frames[BATCH];
    for (int i = 0; i < BATCH; i++) frames[i] = next++;
    char *memory =
        xenforeignmemory_map(xen, atoi(argv[1]), PROT_READ | PROT_WRITE, BATCH, frames, NULL);
    if (!memory) return fail("mapping the guest");
    size_t count = fread(data, 1, sizeof data, file);
    if (ferror(file)) return fail(argv[3]);
    memcpy(memory, data, count);
    xenforeignmemory_unmap(xen, memory, BATCH);
  }
  return 0;
}
