/* A peer on the argo-linux driver.
 *
 *   driver-peer listen|connect DOMAIN PORT echo
 *   driver-peer listen|connect DOMAIN PORT receive FILE [PAUSE_US]
 *   driver-peer listen|connect DOMAIN PORT send FILE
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

int main(int argc, char **argv) {
  if (argc < 5) return 2;
  int domain = atoi(argv[2]), port = atoi(argv[3]), echo = !strcmp(argv[4], "echo");
  if (!strcmp(argv[1], "datagram")) {
    datagrams(domain, port, echo, atoi(argv[5]));
    return 0;
  }

  int stream = strcmp(argv[1], "listen") ? connect_to(domain, port) : accept_from(domain, port, 0);
  if (echo) {
    copy(stream, stream, sizeof buffer, 0);
  } else if (!strcmp(argv[4], "send")) {
    copy(must(open(argv[5], O_RDONLY), argv[5]), stream, sizeof buffer, 0);
  } else {
    int file = must(open(argv[5], O_WRONLY | O_CREAT | O_TRUNC, 0600), argv[5]);
    copy(stream, file, argc > 6 ? 4096 : sizeof buffer, argc > 6 ? atoi(argv[6]) : 0);
  }
  return close(stream);
}
