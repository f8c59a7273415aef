#!/bin/sh
# Runs a command where it may make network namespaces: as it is for root, and in a
# user namespace, with a /run of its own, for anyone else.
set -eu
[ "$(id -u)" != 0 ] || exec "$@"
exec unshare --user --map-root-user --mount --net sh -c 'mount -t tmpfs tmpfs /run && ip link set lo up && exec "$@"' sh "$@"
