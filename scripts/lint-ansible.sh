#!/bin/sh
# This script checks the playbooks' syntax, and lints the playbooks and the role. It needs no network.
set -eu
cd "$(dirname "$0")/../ansible"
# Ansible refuses to run without a UTF-8 locale, or with a non-blocking standard stream. So this sets the locale,
# and gives Ansible streams of its own.
export LC_ALL=C.UTF-8
status=0
printed=$({
	ansible-playbook --syntax-check deploy.yml upgrade.yml add-node.yml remove-node.yml backup.yml drill.yml &&
		ansible-lint --offline --strict --nocolor
} </dev/null 2>&1) || status=$?
echo "$printed"
exit $status
