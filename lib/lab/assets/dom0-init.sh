#!/bin/busybox sh
. /lab/common.sh
echo 'lab: dom0 has unpacked its files'
load xen-gntdev
load xenfs
mount -t xenfs xenfs /proc/xen
mkdir -p /var/lib/xen /var/lib/xenstored /var/log/xen /var/lock /run/xen /run/xenstored /etc/xen
ln -s /run /var/run
echo 'autoballoon="off"' >/etc/xen/xl.conf
[ -z "$lab_toolstack" ] || start-toolstack &

# The host is at the end of a serial port of its own, which the kernel's command line names.
stty -F "$lab_port" raw -echo 115200
if [ -e /lib/systemd/system/agent.service ]; then
  sed -i "s|agent.js|dom0.js|; s|/dev/hvc0|$lab_port|" /lib/systemd/system/agent.service
  become_systemd
fi
# pid 1 stays a shell, so that it reaps orphans.
/usr/bin/node /lab/dom0.js <>"$lab_port" >&0
echo "lab: the supervisor ended with $?"
poweroff -f
