#!/bin/busybox sh
. /project/test/rig/common.sh
insmod /modules/xen-gntdev.ko
insmod /modules/xenfs.ko
mount -t xenfs xenfs /proc/xen
mkdir -p /var/lib/xen /var/lib/xenstored /var/log/xen /var/lock /run/xen /run/xenstored /etc/xen
ln -s /run /var/run
echo 'autoballoon="off"' >/etc/xen/xl.conf

# Results leave by a serial port of their own, which the kernel's command line names.
stty -F "$results" raw -echo 115200
sh /command >"$results"
printf '\n@@{"event":"exit","status":%d}\n' $? >"$results"
while :; do sleep 60; done
