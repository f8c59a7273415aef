#!/bin/sh
# This script copies the programs in BIN, with their shell completions, systemd files and examples, to DESTDIR/PREFIX.
# The completions are printed by the programs in HOST_BIN, because those in BIN may be for another architecture.
# Usage: install.sh BIN HOST_BIN PREFIX DESTDIR
set -eu
bin=$1 host_bin=$2 prefix=$3 root=$4$3
umask 022

# write FILE copies standard input to the file, and makes its directory first.
write() { mkdir -p "$(dirname "$1")" && cat >"$1"; }

# Debian's zsh looks for completions in a different directory under /usr than under /usr/local.
zsh=site-functions
[ "$prefix" != /usr ] || zsh=vendor-completions
for program in bricks-node bricksctl epcsim; do
	install -D "$bin/$program" "$root/bin/$program"
	for completion in "bash:bash-completion/completions/$program" "zsh:zsh/$zsh/_$program" "fish:fish/vendor_completions.d/$program.fish"; do
		script=$("$host_bin/$program" completion "${completion%%:*}")
		printf '%s\n' "$script" | write "$root/share/${completion#*:}"
	done
done
sed "s|^ExecStart=.*|ExecStart=\"$prefix/bin/bricks-node\"|" packaging/bricks-node.service | write "$root/lib/systemd/system/bricks-node.service"
write "$root/lib/sysusers.d/bricks.conf" <packaging/sysusers.conf
write "$root/share/doc/bricks/copyright" <LICENSE
install -D -m 644 -t "$root/share/bricks" examples/node.yaml examples/sessions.csv ansible/roles/bricks/files/*.conf
