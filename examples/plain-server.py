# Echoes what any guest sends to port 80, through the daemon. It needs only the standard library.
import os, socket

def ask(line):
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(os.environ.get('XEN_ARGO_DAEMON', '/run/xen-argo-daemon/socket'))
    connection.sendall(line)
    status = connection.makefile('rb', buffering=0).readline().decode()
    if not status.startswith('OK'): raise OSError(status)
    return connection, status.rstrip('\n').split(' ', 3)[1:]

listener, _ = ask(b'LISTEN 80 each\n')
while True:
    stream, (domain, port, name) = ask(b'ACCEPT 80\n')
    with stream:
        try: stream.sendall(f'hello {name} ({domain}): '.encode() + stream.makefile('rb').read())
        except ConnectionError: print(f'{name} was cut off', flush=True)
