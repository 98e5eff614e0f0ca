# Sourced by every init.
/bin/busybox --install -s /bin
export PATH=/usr/local/bin:/bin:/usr/bin:/opt/xen/bin HOME=/root
mkdir -p /proc /sys /dev /etc /run /tmp /root
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
mount -t securityfs securityfs /sys/kernel/security
mkdir -p /dev/pts /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
mount -t devpts devpts /dev/pts
mount -t tmpfs -o mode=755 run /run
mount -t tmpfs shm /dev/shm
# Linux has sized it for half of what the initramfs left free.
mount -o remount,size=80% / 2>/dev/null
chmod 755 /
chmod 1777 /tmp
ip link set lo up
: >/lab/booted

# A module that is not there is built into the kernel.
load() {
  file=/modules/$1.ko && shift
  [ ! -e "$file" ] || insmod "$file" "$@"
}

become_systemd() {
  echo 'ID=lab' >/etc/os-release
  echo 0123456789abcdef0123456789abcdef >/etc/machine-id
  exec /lib/systemd/systemd --unit=multi-user.target --show-status=no --log-target=kmsg
}

# Unsigned modules must come before lockdown, and privcmd looks for lockdown only as it loads.
for name in $(echo "$lab_modules" | tr , ' '); do load "$name"; done
[ -z "$lab_lockdown" ] || echo integrity >/sys/kernel/security/lockdown
# insmod, unlike modprobe, does not take a module's options from the kernel command line.
load xen-privcmd $(sed -n 's/.*xen_privcmd\.\([^ ]*\).*/\1/p' /proc/cmdline)
load xen-evtchn
load xen-gntalloc
