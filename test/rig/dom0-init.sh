#!/bin/busybox sh
. /project/test/rig/common.sh
insmod /modules/xen-gntdev.ko
insmod /modules/xenfs.ko
mount -t xenfs xenfs /proc/xen
mkdir -p /var/lib/xen /var/lib/xenstored /var/log/xen /var/lock /run/xen /run/xenstored /etc/xen
ln -s /run /var/run
echo 'autoballoon="off"' >/etc/xen/xl.conf

# Results leave by the second serial port. The first is Xen's console.
stty -F /dev/ttyS1 raw -echo 115200
sh /command >/dev/ttyS1
printf '\n@@{"event":"exit","status":%d}\n' $? >/dev/ttyS1
while :; do sleep 60; done
