---
# These tasks install the package that main.yml has copied to the host.

# This runs apt-get, because Ansible's apt module cannot replace the package bricks with bricks-dpdk.
- name: Install the package
  ansible.builtin.command: # noqa: command-instead-of-module
    argv: [apt-get, install, --reinstall, --yes, --allow-downgrades, --install-recommends, "{{ bricks_staged_package }}"]
  environment: {DEBIAN_FRONTEND: noninteractive}
  changed_when: true

- name: Record its checksum
  ansible.builtin.shell: sha256sum {{ bricks_staged_package }} >{{ bricks_package_checksum }}
  changed_when: true
