#!/bin/busybox sh
. /lab/common.sh
# systemd makes its own, as on any system.
umount /run /dev/shm
become_systemd
