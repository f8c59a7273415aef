---
# This file lists the variables that an inventory may set, with their defaults.
#
# These four have no default, so the inventory must set them:
#   bricks_address   the host's IP address on the control network
#   bricks_package   the path of the .deb, on the machine that runs Ansible
#   bricks_links     the `links` section of the node's configuration file (see docs/configuration.md)
#   bricks_settings  the `cluster` section of that file

# A region is a label by which sessions can be placed on a group of nodes.
# Text with braces needs Ansible's tag: `bricks_region: !unsafe "{{x}}"`.
bricks_region: ""
bricks_log_level: info
# The packet driver is afpacket, afxdp or dpdk.
bricks_driver: afpacket
# Each worker, or forwarding thread, is pinned to one of these CPUs. The dpdk driver needs them.
bricks_cpus: []
bricks_workers: "{{ bricks_cpus | length or 1 }}"
# These listeners do without TLS. Only `metrics` and `status` may be listed.
bricks_plaintext: []

# bricks_services lists every service (see docs/services.md). If it is not set, the services are left alone.

# These apply to the dpdk driver only. The systemd service may open no devices other than VFIO's.
bricks_huge_pages_mib: 1024
bricks_vfio_devices: "{{ bricks_pci_devices }}"
bricks_dpdk_arguments: "{{ ['--in-memory'] + bricks_pci_devices | map('regex_replace', '^', '--allow=') | list }}"

# These paths are on the machine that runs Ansible, which must be able to reach port 7400 of the nodes.
bricks_ctl: bricksctl
bricks_credentials_dir: "{{ inventory_dir }}/credentials"
bricks_backup_dir: "{{ inventory_dir }}/backups"

# deploy.yml renews the certificates that expire within this many days.
bricks_renew_within_days: 60
# A new or renewed certificate lasts this many days.
bricks_certificate_days: 365

# A playbook waits at most this long for a drain, a resume, or a healthy cluster.
bricks_wait_seconds: 600
# If this is true, nodes are restarted without being drained, and without waiting for a healthy cluster.
# Use it to repair a cluster that is unhealthy.
bricks_force: false
