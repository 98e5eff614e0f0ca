/* The benchmark's work on the argo-linux driver. The side that measures prints a rate.
 *
 *   driver-bench datagrams|upload|download|roundTrips|connects serve|drive DOMAIN PORT SECONDS SIZE
 */
#include <time.h>

#include "../test/xen/driver.h"

enum { LARGE = 65536, CLOCK_EVERY = 16 };

static char buffer[LARGE];
static const char *work;
static int domain, port, size;
static double seconds, start;

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static int is(const char *name) { return !strcmp(work, name); }

static int in_time(long round) {
  if (round == 0) start = now();
  return round % CLOCK_EVERY || now() < start + seconds;
}

static void report(double count) { printf("rate %f\n", count / (now() - start)); }

/* Returns 0 at the end of the stream. */
static int read_message(int fd) {
  for (long got = 0, count; got < size; got += count)
    if (!(count = read_some(fd, buffer + got, size - got))) return 0;
  return 1;
}

static void pour(int fd) {
  for (long round = 0; in_time(round); round++) write_all(fd, buffer, size);
}

static void drink(int fd) {
  double count = 0;
  read_some(fd, buffer, LARGE);
  start = now();
  for (long got; (got = read_some(fd, buffer, LARGE));) count += got;
  report(count);
}

static void serve(void) {
  struct address from;
  if (is("datagrams")) {
    int fd = bound("/dev/argo_dgram", domain, port, 0);
    double count = 0;
    say_ready();
    datagram(fd, DRIVER_RECEIVE, buffer, LARGE, &from);
    start = now();
    while (datagram(fd, DRIVER_RECEIVE, buffer, LARGE, &from) == size) count++;
    report(count);
    return;
  }
  uint32_t backlog = 1;
  int listener = bound("/dev/argo_stream", domain, port, 0), asked;
  must(ioctl(listener, DRIVER_LISTEN, &backlog), "listen");
  say_ready();
  /* A connection that asks nothing is the last. */
  do {
    int fd = must(ioctl(listener, DRIVER_ACCEPT, &from), "accept");
    asked = 0;
    if (is("upload"))
      drink(fd);
    else if (is("download"))
      pour(fd);
    else
      for (; read_message(fd); asked = 1) write_all(fd, buffer, size);
    close(fd);
  } while (is("connects") && asked);
}

static void drive(void) {
  struct address to = {port, domain, 0};
  long round = 0;
  if (is("datagrams")) {
    int fd = bound("/dev/argo_dgram", domain, 0, 0);
    for (; in_time(round); round++) datagram(fd, DRIVER_SEND, buffer, size, &to);
    datagram(fd, DRIVER_SEND, buffer, 1, &to);
    return;
  }
  int fd = connect_to(domain, port);
  if (is("upload") || is("download")) {
    (is("upload") ? pour : drink)(fd);
    return;
  }
  for (; in_time(round); round++) {
    write_all(fd, buffer, size);
    read_message(fd);
    if (is("connects")) close(fd), fd = connect_to(domain, port);
  }
  report(round);
}

int main(int argc, char **argv) {
  if (argc != 7) return 2;
  work = argv[1], domain = atoi(argv[3]), port = atoi(argv[4]);
  seconds = atof(argv[5]), size = atoi(argv[6]);
  if (size < 1 || size > LARGE) return 2;
  memset(buffer, 1, LARGE);
  (strcmp(argv[2], "serve") ? drive : serve)();
  return 0;
}
