#!/bin/busybox sh
. /project/test/rig/common.sh
# systemd makes its own, as on any system.
umount /run /dev/shm
echo 'ID=rig' >/etc/os-release
echo 0123456789abcdef0123456789abcdef >/etc/machine-id
printf 'root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n' >/etc/passwd
printf 'root:x:0:\nnogroup:x:65534:\n' >/etc/group
cd /
exec /lib/systemd/systemd --unit=multi-user.target --show-status=no --log-target=kmsg
