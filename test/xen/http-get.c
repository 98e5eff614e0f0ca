/* An HTTP client on the argo-linux driver, for guests too small for Node.
 *
 *   http-get DOMAIN PORT
 */
#include "driver.h"

int main(int argc, char **argv) {
  if (argc != 3) return 2;
  static char buffer[4096] = "GET / HTTP/1.0\r\n\r\n";
  int stream = connect_to(atoi(argv[1]), atoi(argv[2]));
  write_all(stream, buffer, strlen(buffer));
  for (long count; (count = read_some(stream, buffer, sizeof buffer)) > 0;)
    write_all(STDOUT_FILENO, buffer, count);
  return close(stream);
}
