---
bricks_members: "{{ groups['bricks'] }}"
bricks_hosts: >-
  {{ dict(bricks_members | zip(bricks_members | map('extract', hostvars, 'bricks_address') | map('regex_replace', '^(.*:.*)$', '[\1]'))) }}
bricks_host: "{{ bricks_hosts[inventory_hostname] }}"
bricks_pci_devices: "{{ bricks_links.values() | map(attribute='device') | select('match', '[0-9a-f]+:[0-9a-f]{2}:[0-9a-f]{2}[.][0-7]$') | list }}"

bricks_authority: "{{ bricks_credentials_dir }}/ca/ca.crt"

# bricksctl as the admin, with any node that answers.
bricks_admin:
  - "{{ bricks_ctl }}"
  - --tls={{ bricks_credentials_dir }}/admin
  - --server={{ bricks_hosts.values() | join(':7400,') }}:7400
  - --output=json
bricks_wait: --wait={{ bricks_wait_seconds }}s
# The cluster as the latest gate saw it.
bricks_status: "{{ bricks_gate.stdout | from_json }}"
bricks_serving: "{{ bricks_status.nodes | selectattr('state', '==', 'serving') | map(attribute='name') | list }}"

bricks_staged_package: /var/cache/bricks.deb
# The checksum of the package last installed, which tells two builds of one version apart.
bricks_package_checksum: /etc/bricks/package.sha256
# It is there while a playbook owes this node a resume.
bricks_drain_marker: /etc/bricks/drained-by-ansible
