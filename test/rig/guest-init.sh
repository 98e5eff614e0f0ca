#!/bin/busybox sh
. /project/test/rig/common.sh
stty raw -echo
# pid 1 stays a shell, so that it reaps orphans.
node test/rig/agent.js
poweroff -f
