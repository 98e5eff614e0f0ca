#!/bin/busybox sh
# start-toolstack [c|ocaml]: starts xenstore and the console daemon, and waits until they are up.
# The first call of a boot decides which xenstore it has.
start() {
  if [ "$1" = ocaml ]; then
    oxenstored --config-file /lab/oxenstored.conf || return
    until xenstore-ls -s / >/dev/null; do sleep 0.2; done
  else
    xenstored --pid-file /run/xenstored.pid || return
  fi
  xen-init-dom0 && xenconsoled
}

if mkdir /run/toolstack 2>/dev/null; then
  start "$1" </dev/null >/run/toolstack/log 2>&1 || : >/run/toolstack/failed
  : >/run/toolstack/done
fi
until [ -e /run/toolstack/done ]; do sleep 0.2; done
[ -e /run/toolstack/failed ] || exit 0
cat /run/toolstack/log >&2
exit 1
