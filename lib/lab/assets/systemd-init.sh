#!/bin/busybox sh
. /lab/common.sh
# systemd makes its own, as on any system.
umount /run /dev/shm
echo 'ID=lab' >/etc/os-release
echo 0123456789abcdef0123456789abcdef >/etc/machine-id
exec /lib/systemd/systemd --unit=multi-user.target --show-status=no --log-target=kmsg
