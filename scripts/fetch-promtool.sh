#!/bin/sh
# This script puts promtool, which tests the alert rules, into a directory. Debian has promtool only in the package
# prometheus. Installing that package would start a server, so the script unpacks it instead.
# Usage: fetch-promtool.sh DIRECTORY
set -eu

if command -v promtool >/dev/null || [ -x "$1/promtool" ]; then
	exit 0
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
download() { (cd "$work" && apt-get download prometheus); }
if ! download; then # The package lists may be missing or old.
	sudo=""
	[ "$(id -u)" = 0 ] || sudo=sudo
	$sudo apt-get update
	download
fi
dpkg-deb -x "$work"/prometheus_*.deb "$work"
install -D "$work/usr/bin/promtool" "$1/promtool"
