/* A peer on the argo-linux driver.
 *
 *   driver-peer listen|connect DOMAIN PORT echo
 *   driver-peer listen|connect DOMAIN PORT receive FILE [PAUSE_US]
 *   driver-peer listen DOMAIN PORT many COUNT
 *   driver-peer listen|connect DOMAIN PORT send FILE [LINGER_US]
 *   driver-peer datagram DOMAIN PORT echo COUNT
 *   driver-peer datagram DOMAIN PORT send COUNT
 */
#include "driver.h"

static char buffer[65536];

static void copy(int from, int to, size_t step, int pause_us) {
  for (long count; (count = read_some(from, buffer, step)) > 0;) {
    write_all(to, buffer, count);
    if (pause_us) usleep(pause_us);
  }
}

static void datagrams(int domain, uint32_t port, int echo, int count) {
  struct address peer = {port, domain, 0};
  int fd = bound("/dev/argo_dgram", domain, echo ? port : 0, 0);
  say_ready();
  for (int i = 0; i < count; i++) {
    long length = echo ? datagram(fd, DRIVER_RECEIVE, buffer, sizeof buffer, &peer)
                       : sprintf(buffer, "message %d", i);
    datagram(fd, DRIVER_SEND, buffer, length, &peer);
  }
}

/* Accepts them all, and only then answers one message on each and closes it. */
static void many(int domain, uint32_t port, int count) {
  struct address from;
  uint32_t backlog = 1;
  int listener = bound("/dev/argo_stream", domain, port, 0), *fds = calloc(count, sizeof *fds);
  must(ioctl(listener, DRIVER_LISTEN, &backlog), "listen");
  say_ready();
  for (int i = 0; i < count; i++) fds[i] = must(ioctl(listener, DRIVER_ACCEPT, &from), "accept");
  for (int i = 0; i < count; i++) {
    write_all(fds[i], buffer, read_some(fds[i], buffer, sizeof buffer));
    close(fds[i]);
  }
}

int main(int argc, char **argv) {
  if (argc < 5) return 2;
  int domain = atoi(argv[2]), port = atoi(argv[3]), echo = !strcmp(argv[4], "echo");
  if (!strcmp(argv[1], "datagram")) {
    datagrams(domain, port, echo, atoi(argv[5]));
    return 0;
  }
  if (!strcmp(argv[4], "many")) {
    many(domain, port, atoi(argv[5]));
    return 0;
  }

  int stream = strcmp(argv[1], "listen") ? connect_to(domain, port) : accept_from(domain, port, 0);
  if (echo) {
    copy(stream, stream, sizeof buffer, 0);
  } else if (!strcmp(argv[4], "send")) {
    copy(must(open(argv[5], O_RDONLY), argv[5]), stream, sizeof buffer, 0);
    if (argc > 6) usleep(atoi(argv[6]));
  } else {
    int file = must(open(argv[5], O_WRONLY | O_CREAT | O_TRUNC, 0600), argv[5]);
    copy(stream, file, argc > 6 ? 4096 : sizeof buffer, argc > 6 ? atoi(argv[6]) : 0);
  }
  return close(stream);
}
