/* The benchmark's work on the argo-linux driver. The side that measures prints a rate.
 *
 *   driver-bench datagrams|stream|roundTrips serve|drive DOMAIN PORT SECONDS RING_SIZE
 */
#include <time.h>

#include "../test/xen/driver.h"

enum { SMALL = 64, LARGE = 65536, CLOCK_EVERY = 16 };

static char buffer[LARGE];

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static int in_time(long round, double end) { return round % CLOCK_EVERY || now() < end; }

static void read_small(int fd) {
  for (long got = 0, count; got < SMALL; got += count)
    if (!(count = read_some(fd, buffer + got, SMALL - got))) exit(0);
}

static void serve(const char *work, int domain, int port, int ring_size) {
  struct address from;
  double start, count = 0;
  if (!strcmp(work, "datagrams")) {
    int fd = bound("/dev/argo_dgram", domain, port, ring_size);
    say_ready();
    datagram(fd, DRIVER_RECEIVE, buffer, LARGE, &from);
    start = now();
    while (datagram(fd, DRIVER_RECEIVE, buffer, LARGE, &from) == SMALL) count++;
  } else if (!strcmp(work, "stream")) {
    int fd = accept_from(domain, port, ring_size);
    read_some(fd, buffer, LARGE);
    start = now();
    for (long got; (got = read_some(fd, buffer, LARGE));) count += got;
  } else {
    for (int fd = accept_from(domain, port, ring_size);;) {
      read_small(fd);
      write_all(fd, buffer, SMALL);
    }
  }
  printf("rate %f\n", count / (now() - start));
}

static void drive(const char *work, int domain, int port, double seconds) {
  struct address to = {port, domain, 0};
  int datagrams = !strcmp(work, "datagrams"), stream = !strcmp(work, "stream");
  int fd = datagrams ? bound("/dev/argo_dgram", domain, 0, 0) : connect_to(domain, port);
  double start = now();
  long round = 0;
  for (; in_time(round, start + seconds); round++) {
    if (datagrams)
      datagram(fd, DRIVER_SEND, buffer, SMALL, &to);
    else
      write_all(fd, buffer, stream ? LARGE : SMALL);
    if (!datagrams && !stream) read_small(fd);
  }
  if (datagrams)
    datagram(fd, DRIVER_SEND, buffer, 1, &to);
  else if (!stream)
    printf("rate %f\n", round / (now() - start));
}

int main(int argc, char **argv) {
  if (argc != 7) return 2;
  memset(buffer, 1, LARGE);
  if (!strcmp(argv[2], "serve"))
    serve(argv[1], atoi(argv[3]), atoi(argv[4]), atoi(argv[6]));
  else
    drive(argv[1], atoi(argv[3]), atoi(argv[4]), atof(argv[5]));
  return 0;
}
