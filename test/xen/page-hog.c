/* Takes all the memory that it can, as pipe buffers (kernel pages) and as its own, and marks every
 * byte. Prints "ready PAGES". For each line on stdin, prints how many bytes have changed. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/sysinfo.h>
#include <unistd.h>

enum { CHUNK = 1 << 20, MOST = 2048, MARK = 0x5a };

static char marked[CHUNK], scratch[CHUNK];
static char *chunks[MOST];
static int pipes[MOST][2], chunk_count, pipe_count;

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

  /* In turn, because Linux keeps movable and unmovable pages on different lists. */
  while (free_bytes() > spare && pipe_count < MOST) {
    int *ends = pipes[pipe_count++];
    if (pipe(ends) || fcntl(ends[1], F_SETPIPE_SZ, CHUNK) < 0) return 1;
    fill(ends);
    chunks[chunk_count++] = memset(malloc(CHUNK), MARK, CHUNK);
  }
  printf("ready %d\n", (pipe_count + chunk_count) * (CHUNK / 4096));
  fflush(stdout);

  for (char line[16]; fgets(line, sizeof line, stdin);) {
    long changed = 0;
    for (int i = 0; i < chunk_count; i++) changed += differences(chunks[i]);
    for (int i = 0; i < pipe_count; i++) {
      if (read(pipes[i][0], scratch, CHUNK) != CHUNK) return 1;
      changed += differences(scratch);
      fill(pipes[i]);
    }
    printf("changed %ld\n", changed);
    fflush(stdout);
  }
  return 0;
}
