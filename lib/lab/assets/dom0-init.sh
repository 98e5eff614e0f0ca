#!/bin/busybox sh
. /lab/common.sh
dmesg -n 4
echo 'lab: dom0 has unpacked its files'
load xen-gntdev
load xenfs
mount -t xenfs xenfs /proc/xen
mkdir -p /var/lib/xen /var/lib/xenstored /var/log/xen /var/lock /run/xen /run/xenstored /etc/xen
ln -s /run /var/run
echo 'autoballoon="off"' >/etc/xen/xl.conf
[ -z "$lab_toolstack" ] || start-toolstack &

# The host is at the end of a virtio port, or else of the serial port that the command line names.
if [ -n "$lab_virtio" ]; then
  for file in /lab/virtio/*.ko; do [ ! -e "$file" ] || insmod "$file"; done
  for _ in $(seq 50); do
    set -- /sys/class/virtio-ports/*/name
    [ -e "$1" ] && lab_port=/dev/$(basename "$(dirname "$1")") && break
    sleep 0.1
  done
fi
case $lab_port in /dev/tty*) stty -F "$lab_port" raw -echo 115200 ;; esac
supervisor="/usr/bin/node /lab/dom0.js <>$lab_port >&0"

unit=/lib/systemd/system/agent.service
if [ -e $unit ]; then
  sed -i '/^ExecStart=/,$d' $unit
  echo "ExecStart=/bin/sh -c 'exec $supervisor'" >>$unit
  become_systemd
fi
# pid 1 stays a shell, so that it reaps orphans.
eval "$supervisor"
echo "lab: the supervisor ended with $?"
poweroff -f
