#!/bin/sh
# Makes the file system of a Debian server in DIR. The hosts have no route out, so
# it holds all that the packages and the role ask for. $BRICKS_MIRROR names a mirror.
set -eu
tree=$1

rm -rf "$tree.new"
mkdir -p "$tree.new"
debootstrap --variant=minbase \
	--include=systemd-sysv,dbus,openssh-server,sudo,python3-apt,iproute2,ethtool,dpdk,librte-efd23,librte-mempool-ring23,librte-net-af-packet23 \
	bookworm "$tree.new" ${BRICKS_MIRROR:+"$BRICKS_MIRROR"}
chroot "$tree.new" useradd --create-home deployer
echo 'deployer ALL=(ALL) NOPASSWD: ALL' >"$tree.new/etc/sudoers.d/deployer"
# With no sources and no timers, apt has nowhere to go.
rm -f "$tree.new"/etc/apt/sources.list "$tree.new"/var/lib/apt/lists/*_* "$tree.new"/var/cache/apt/archives/*.deb
rm -rf "$tree.new/etc/systemd/system/timers.target.wants"
: >"$tree.new/etc/resolv.conf"
: >"$tree.new/etc/machine-id"
mv "$tree.new" "$tree"
