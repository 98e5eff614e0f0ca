/* Takes all the memory that it can, as pipe buffers (kernel pages) and as its own, and marks every
 * byte. Prints "prepared", takes the memory at the first line on stdin and prints "ready PAGES".
 * For each further line, prints how many bytes have changed. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/sysinfo.h>
#include <unistd.h>

enum { CHUNK = 1 << 20, MOST = 2048, MARK = 0x5a, FREED_LATER = 32 /* MiB */ };

static char marked[CHUNK], scratch[CHUNK];
static int pipes[MOST][2];

static long free_bytes(void) {
  struct sysinfo info;
  sysinfo(&info);
  return info.freeram * info.mem_unit;
}

static long differences(const char *data) {
  long count = 0;
  if (memcmp(data, marked, CHUNK))
    for (int i = 0; i < CHUNK; i++) count += data[i] != MARK;
  return count;
}

static void fill(int *ends) {
  if (write(ends[1], marked, CHUNK) != CHUNK) exit(1);
}

/* The argument is how many MiB to leave free. */
int main(int argc, char **argv) {
  long spare = (argc > 1 ? atol(argv[1]) : 64) << 20;
  struct rlimit files = {3 * MOST, 3 * MOST};
  setrlimit(RLIMIT_NOFILE, &files);
  memset(marked, MARK, CHUNK);
  memset(scratch, 1, CHUNK);

  /* Pipes and page tables come first, so that pages freed from here on become marked data. */
  long most = (free_bytes() - spare) / (2 * CHUNK) + FREED_LATER / 2;
  if (most > MOST) most = MOST;
  char *own = mmap(NULL, most * CHUNK, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (own == MAP_FAILED) return 1;
  madvise(own, most * CHUNK, MADV_NOHUGEPAGE);
  for (int i = 0; i < most; i++) {
    if (pipe(pipes[i]) || fcntl(pipes[i][1], F_SETPIPE_SZ, CHUNK) < 0) return 1;
    own[(long)i * CHUNK] = MARK;
  }
  char line[16];
  setlinebuf(stdout);
  puts("prepared");
  if (!fgets(line, sizeof line, stdin)) return 0;

  /* In turn, because Linux keeps movable and unmovable pages on different lists. */
  long count = 0;
  for (; count < most && free_bytes() > spare; count++) {
    fill(pipes[count]);
    memset(own + count * CHUNK, MARK, CHUNK);
  }
  printf("ready %ld\n", 2 * count * (CHUNK / 4096));

  while (fgets(line, sizeof line, stdin)) {
    long changed = 0;
    for (long i = 0; i < count; i++) {
      changed += differences(own + i * CHUNK);
      if (read(pipes[i][0], scratch, CHUNK) != CHUNK) return 1;
      changed += differences(scratch);
      fill(pipes[i]);
    }
    printf("changed %ld\n", changed);
  }
  return 0;
}
