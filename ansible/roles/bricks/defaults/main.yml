---
# The inventory must give these four:
#   bricks_address   the host's IP address on the control network
#   bricks_package   the .deb, on this machine
#   bricks_links     `links` of the node's file, as in docs/configuration.md
#   bricks_settings  its `cluster`

# Text with braces needs Ansible's tag: `bricks_region: !unsafe "{{x}}"`.
bricks_region: ""
bricks_log_level: info
bricks_driver: afpacket
# One CPU for each worker to be pinned to. The dpdk driver needs them.
bricks_cpus: []
bricks_workers: "{{ bricks_cpus | length or 1 }}"
# Listeners that go without TLS. Only `metrics` and `status` may.
bricks_plaintext: []

# `bricks_services`, if the inventory has it, lists every service, as in docs/services.md.

# For dpdk only. The service may open no devices but VFIO's.
bricks_huge_pages_mib: 1024
bricks_vfio_devices: "{{ bricks_pci_devices }}"
bricks_dpdk_arguments: "{{ ['--in-memory'] + bricks_pci_devices | map('regex_replace', '^', '--allow=') | list }}"

# These are on this machine, which must reach port 7400 of the nodes.
bricks_ctl: bricksctl
bricks_credentials_dir: "{{ inventory_dir }}/credentials"
bricks_backup_dir: "{{ inventory_dir }}/backups"

# A deploy renews the certificates that expire this soon.
bricks_renew_within_days: 60
bricks_certificate_days: 365

# The longest wait for a drain, a resume, or a healthy cluster.
bricks_wait_seconds: 600
# Restarts nodes with no drain and no gate, to mend a cluster that is unhealthy.
bricks_force: false
