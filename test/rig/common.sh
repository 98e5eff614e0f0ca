# Sourced by every init.
/bin/busybox --install -s /bin
export PATH=/bin:/usr/bin:/opt/xen/bin HOME=/root XEN_ARGO_RIG=1
mkdir -p /proc /sys /dev /etc /run /tmp /root
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
mount -t securityfs securityfs /sys/kernel/security
mkdir -p /dev/pts /dev/shm
mount -t devpts devpts /dev/pts
mount -t tmpfs -o mode=755 run /run
mount -t tmpfs shm /dev/shm
chmod 755 /
chmod 1777 /tmp
ip link set lo up

# Unsigned modules must come before lockdown, and privcmd looks for lockdown only as it loads.
for name in $(echo "$rig_modules" | tr , ' '); do insmod "/modules/$name.ko"; done
[ -z "$rig_lockdown" ] || echo integrity >/sys/kernel/security/lockdown
# insmod, unlike modprobe, does not take a module's options from the kernel command line.
options=$(sed -n 's/.*xen_privcmd\.\([^ ]*\).*/\1/p' /proc/cmdline)
insmod /modules/xen-privcmd.ko $options
insmod /modules/xen-evtchn.ko
insmod /modules/xen-gntalloc.ko
cd /project || exit
