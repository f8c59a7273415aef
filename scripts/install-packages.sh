#!/bin/sh
# This script installs those of the Debian packages that `make test` needs which are missing.
# With the argument `deploy`, it also installs those that `make test-deploy` needs.
set -eu

missing=""
# need PACKAGE COMMAND... notes the package as missing if the command fails.
need() {
	package=$1
	shift
	"$@" >/dev/null 2>&1 || missing="$missing $package"
}
need gcc command -v gcc
need pkg-config command -v pkg-config
need libdpdk-dev pkg-config --exists libdpdk
need dpdk-dev command -v dpdk-testpmd
need iproute2 command -v ip
need ethtool command -v ethtool
need tshark command -v tshark
need chromium command -v "${BRICKS_CHROMIUM:-chromium}"
need iputils-ping command -v ping
need qemu-user command -v qemu-aarch64
need git command -v git
need ansible-core command -v ansible-playbook
need ansible-lint command -v ansible-lint
if [ "${1-}" = deploy ]; then
	need debootstrap command -v debootstrap
	need systemd-container command -v systemd-nspawn
	need openssh-client command -v ssh
	need dpkg-dev command -v dpkg-shlibdeps
fi
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null; then
	echo "Install these with your package manager:$missing" >&2
	exit 1
fi
sudo=""
[ "$(id -u)" = 0 ] || sudo=sudo
$sudo apt-get update
# shellcheck disable=SC2086 # $missing is a list
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $missing
