#!/bin/sh
# Checks the playbooks' syntax, and lints them and the role, with no network.
set -eu
cd "$(dirname "$0")/../ansible"
# Ansible refuses to run without UTF-8, or on a standard stream that does not block.
export LC_ALL=C.UTF-8
status=0
printed=$({
	ansible-playbook --syntax-check deploy.yml upgrade.yml add-node.yml remove-node.yml backup.yml drill.yml &&
		ansible-lint --offline --strict --nocolor
} </dev/null 2>&1) || status=$?
echo "$printed"
exit $status
