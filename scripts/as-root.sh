#!/bin/sh
# This script runs a command with the right to make network namespaces. For root, it runs the command directly.
# For any other user, it runs the command in a new user namespace, with a /run of its own.
# Usage: as-root.sh COMMAND [ARGUMENT...]
set -eu
[ "$(id -u)" != 0 ] || exec "$@"
exec unshare --user --map-root-user --mount --net sh -c 'mount -t tmpfs tmpfs /run && ip link set lo up && exec "$@"' sh "$@"
