#!/bin/sh
# Installs the Debian packages that `make test` needs, if any is missing.
set -eu

missing=""
need() { # PACKAGE COMMAND...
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
need iputils-ping command -v ping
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
