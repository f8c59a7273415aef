#!/bin/sh
# Gives the compatibility tests the source and the programs of released commits.
#
#   release.sh list             prints the commits in releases.txt, oldest first
#   release.sh source [COMMIT]  prints a directory that holds the commit's files
#   release.sh bin [COMMIT]     prints a directory that holds its three programs
#
# COMMIT defaults to the latest release. The directories are made once, under .tools/releases.
# The exit status is 3 if this copy of the repository lacks the commit, or if its programs cannot be built.
set -eu
cd "$(dirname "$0")/.."

list() { grep -v -e '^#' -e '^$' scripts/releases.txt; }

commit=${2:-$(list | tail -n 1)}
cache=$PWD/.tools/releases/$commit

# fill DIR FUNCTION has the function write into a temporary directory, which then becomes DIR.
# So an interrupted or concurrent run never leaves DIR half filled.
fill() {
	[ ! -d "$1" ] || return 0
	mkdir -p "$cache"
	temporary=$(mktemp -d "$1.XXXXXX")
	trap 'rm -rf "$temporary"' EXIT
	mkdir "$temporary/new"
	"$2" "$temporary/new"
	mv -T "$temporary/new" "$1" || [ -d "$1" ]
	rm -rf "$temporary"
}

# extract DIR writes the commit's files into DIR.
extract() {
	if ! git cat-file -e "$commit^{commit}"; then
		echo "The released commit $commit is not in this copy of the repository." >&2
		echo "In a shallow clone, run 'git fetch --unshallow'. Otherwise use a full clone, or correct scripts/releases.txt." >&2
		exit 3
	fi
	git archive --output "$1.tar" "$commit"
	tar -xf "$1.tar" -C "$1"
}

# build DIR writes the commit's programs into DIR.
# The setting of cgo is left alone, so that this build shares compiled packages with the tests.
build() {
	if ! "${GO:-go}" build -C "$cache/source" -trimpath -buildvcs=false -o "$1/" ./cmd/...; then
		echo "The programs of the released commit $commit could not be built." >&2
		echo "If modules are missing, run 'make release-programs' where there is a network." >&2
		exit 3
	fi
	# The first release has bricks-node in cmd/node.
	[ -f "$1/bricks-node" ] || mv "$1/node" "$1/bricks-node"
}

case ${1:-} in
list)
	list
	;;
source)
	fill "$cache/source" extract
	echo "$cache/source"
	;;
bin)
	fill "$cache/source" extract
	fill "$cache/bin" build
	echo "$cache/bin"
	;;
*)
	echo "usage: $0 list | source [COMMIT] | bin [COMMIT]" >&2
	exit 2
	;;
esac
