#!/bin/sh
# This script prints the source tree's version, in a form that Debian accepts and sorts in order:
#   1.2.0                        at the tag v1.2.0
#   1.2.0+3.g1a2b3c4             three commits after that tag
#   0.0.0+COMMIT_TIME.g1a2b3c4   before any tag
#   0.0.0                        without git
set -eu
cd "$(dirname "$0")/.."

if [ ! -e .git ] || ! git rev-parse --quiet --verify HEAD >/dev/null 2>&1; then
	echo 0.0.0
elif described=$(git describe --tags --match 'v[0-9]*' --dirty=.dirty 2>/dev/null); then
	echo "${described#v}" | sed -E 's/-([0-9]+)-(g[0-9a-f]+)/+\1.\2/; s/[^A-Za-z0-9.+]/~/g'
else
	committed=$(TZ=UTC git log -1 --no-show-signature --format=%cd --date=format-local:%Y%m%d%H%M%S)
	echo "0.0.0+$committed.g$(git describe --always --exclude '*' --dirty=.dirty)"
fi
