#!/bin/sh
# Deploys or updates a service from this folder. Run it as root, after "xen-argo install".
set -e
case $1 in
manager | agent) service=fleet-$1 ;;
*) echo 'Usage: sh release.sh manager|agent' >&2 && exit 2 ;;
esac
cd "$(dirname "$0")"
umask 022

# A policy with an error would keep the daemon from starting, so it is checked under another name.
policy=/etc/xen-argo/policy.d/$service
cp "$service.policy" "$policy.new"
xen-argo policy check "$policy.new"
mv "$policy.new" "$policy.policy"
systemctl try-reload-or-restart xen-argo-daemon

# Each release gets a new folder, because a running process dies if its addon is overwritten.
release=/opt/$service/$(date +%s)-$$
mkdir -p "$release"
cp -R . "$release"
chmod -R a+rX "$release"
ln -sfn "$release" "/opt/$service/current"

cp "$service.service" /etc/systemd/system
systemctl enable "$service"
systemctl restart "$service"
