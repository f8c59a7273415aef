#!/bin/sh
# This script builds Bricks, and writes a .deb and a tarball to the directory DIST. `make package` sets the variables.
set -eu
if ! echo "$VERSION" | grep -Eqx '[0-9][A-Za-z0-9.+~]*'; then
	echo "VERSION=$VERSION must start with a digit, and have only letters, digits and . + ~" >&2
	exit 1
fi
if [ -n "$DPDK" ] && [ "$ARCH" != "$HOST_ARCH" ]; then
	echo "The DPDK package must be built on a machine of its own architecture" >&2
	exit 1
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Even a cross-compiled package needs programs for this machine, because they print the shell completions.
GOARCH=$HOST_ARCH $MAKE build DPDK="$DPDK" BIN="$work/$HOST_ARCH"
[ "$ARCH" = "$HOST_ARCH" ] || GOARCH=$ARCH $MAKE build DPDK= BIN="$work/$ARCH"

# packaging/nfpm.yaml reads these variables. RIVAL is the package that this one conflicts with and replaces.
export NAME=bricks RIVAL=bricks-dpdk LIBRARIES="" TREE="$work/deb"
if [ -n "$DPDK" ]; then
	NAME=bricks-dpdk RIVAL=bricks
	mkdir "$work/debian" && touch "$work/debian/control" # dpkg-shlibdeps needs this file to exist.
	linked=$(cd "$work" && dpkg-shlibdeps -O "$ARCH"/*)
	# DPDK loads drivers at run time, so dpkg-shlibdeps does not see them. This adds the mempool driver, and the
	# package dpdk, which recommends the NICs' drivers.
	LIBRARIES="${linked#*=}, dpdk, $(echo "$linked" | sed -E 's/.*librte-mempool([0-9]+).*/librte-mempool-ring\1/')"
fi

mkdir -p "$DIST"
scripts/install.sh "$work/$ARCH" "$work/$HOST_ARCH" /usr "$TREE"
"$NFPM" package --config packaging/nfpm.yaml --target "$DIST/${NAME}_${VERSION}_$ARCH.deb"

scripts/install.sh "$work/$ARCH" "$work/$HOST_ARCH" /usr/local "$work/tar"
tar -C "$work/tar/usr/local" --owner 0 --group 0 --sort name --transform "s|^|$NAME-$VERSION/|" -I 'gzip -1' \
	-cf "$DIST/${NAME}_${VERSION}_linux_$ARCH.tar.gz" bin lib share
