---
# These are the role's internal variables. Those that an inventory may set are in defaults/main.yml.

bricks_members: "{{ groups['bricks'] }}"
# This maps each node's name to its control address. An IPv6 address gets brackets, so that a port can follow.
bricks_hosts: >-
  {{ dict(bricks_members | zip(bricks_members | map('extract', hostvars, 'bricks_address') | map('regex_replace', '^(.*:.*)$', '[\1]'))) }}
bricks_host: "{{ bricks_hosts[inventory_hostname] }}"
# These are the links' devices that are given as PCI addresses.
bricks_pci_devices: "{{ bricks_links.values() | map(attribute='device') | select('match', '[0-9a-f]+:[0-9a-f]{2}:[0-9a-f]{2}[.][0-7]$') | list }}"

# This is the certificate of the cluster's certificate authority.
bricks_authority: "{{ bricks_credentials_dir }}/ca/ca.crt"

# This is the start of a bricksctl command line, which calls any node that answers, with the admin's certificate.
bricks_admin:
  - "{{ bricks_ctl }}"
  - --tls={{ bricks_credentials_dir }}/admin
  - --server={{ bricks_hosts.values() | join(':7400,') }}:7400
  - --output=json
bricks_wait: --wait={{ bricks_wait_seconds }}s
# This is the output of `bricksctl status` from the latest run of tasks/gate.yml.
bricks_status: "{{ bricks_gate.stdout | from_json }}"
# These are the names of the nodes that took traffic at that time.
bricks_serving: "{{ bricks_status.nodes | selectattr('state', '==', 'serving') | map(attribute='name') | list }}"

# The package is copied to this path on the host, and installed from there.
bricks_staged_package: /var/cache/bricks.deb
# This file has the checksum of the package that was last installed, which tells two builds of one version apart.
bricks_package_checksum: /etc/bricks/package.sha256
# This file exists from when a playbook drains the node until a playbook resumes it.
bricks_drain_marker: /etc/bricks/drained-by-ansible
