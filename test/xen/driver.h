/* What a program needs to use the argo-linux driver's devices. */
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum { ANY_DOMAIN = 0x7ff4 };

struct address {
  uint32_t port;
  uint16_t domain, pad;
};

struct binding {
  uint16_t domain, partner;
  uint32_t port;
};

struct transfer {
  void *data;
  size_t length;
  int flags;
  struct address *address;
};

#define DRIVER_RING_SIZE _IOW('W', 1, uint32_t)
#define DRIVER_BIND _IOW('W', 2, struct binding)
#define DRIVER_CONNECT _IOW('W', 5, struct address)
#define DRIVER_LISTEN _IOW('W', 7, uint32_t)
#define DRIVER_ACCEPT _IOW('W', 8, struct address)
#define DRIVER_SEND _IOW('W', 9, struct transfer)
#define DRIVER_RECEIVE _IOW('W', 10, struct transfer)

static inline long must(long result, const char *what) {
  if (result >= 0) return result;
  fprintf(stderr, "%s: %s\n", what, strerror(errno));
  exit(1);
}

/* Port 0 asks for a free one, and ring size 0 for the driver's default. */
static inline int bound(const char *device, int partner, uint32_t port, uint32_t ring_size) {
  struct binding binding = {ANY_DOMAIN, partner, port};
  int fd = must(open(device, O_RDWR), device);
  if (ring_size) must(ioctl(fd, DRIVER_RING_SIZE, &ring_size), "ring size");
  must(ioctl(fd, DRIVER_BIND, &binding), "bind");
  return fd;
}

static inline void say_ready(void) {
  puts("ready");
  fflush(stdout);
}

static inline int connect_to(int domain, uint32_t port) {
  struct address to = {port, domain, 0};
  int fd = bound("/dev/argo_stream", domain, 0, 0);
  must(ioctl(fd, DRIVER_CONNECT, &to), "connect");
  return fd;
}

static inline int accept_from(int domain, uint32_t port, uint32_t ring_size) {
  struct address from;
  uint32_t backlog = 1;
  int fd = bound("/dev/argo_stream", domain, port, ring_size);
  must(ioctl(fd, DRIVER_LISTEN, &backlog), "listen");
  say_ready();
  return must(ioctl(fd, DRIVER_ACCEPT, &from), "accept");
}

static inline long datagram(int fd, unsigned long request, void *data, size_t length,
                            struct address *address) {
  struct transfer transfer = {data, length, 0, address};
  return must(ioctl(fd, request, &transfer), "datagram");
}

/* Returns 0 at the end, which the driver reports as EPIPE. */
static inline long read_some(int fd, void *data, size_t length) {
  long count = read(fd, data, length);
  return count < 0 && errno == EPIPE ? 0 : must(count, "read");
}

static inline void write_all(int fd, const char *data, long length) {
  for (long done = 0; done < length;) done += must(write(fd, data + done, length - done), "write");
}
