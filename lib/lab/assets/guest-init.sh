#!/bin/busybox sh
. /lab/common.sh
stty raw -echo
# pid 1 stays a shell, so that it reaps orphans.
/usr/bin/node /lab/agent.js
poweroff -f
