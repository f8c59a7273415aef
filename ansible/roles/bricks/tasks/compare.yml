---
# These tasks compare a running node with the inventory, and set bricks_outdated if it must restart. They also
# apply the changes that need no restart. main.yml includes them, after it has set bricks_staged and bricks_program.

- name: Keep the certificate current
  ansible.builtin.import_tasks: certificate.yml

- name: Compare the package
  ansible.builtin.shell: |
    wanted=$(dpkg-deb --show --showformat '${Package} ${Version} installed' {{ bricks_staged_package }})
    [ "$(dpkg-query --show --showformat '${Package} ${Version} ${db:Status-Status}' "${wanted%% *}")" = "$wanted" ] &&
      sha256sum --check --status {{ bricks_package_checksum }} || echo differs
  register: bricks_installed
  changed_when: bricks_installed.stdout == 'differs' or ansible_check_mode and bricks_staged is changed
  check_mode: false

- name: Compare the units
  ansible.builtin.import_tasks: units.yml
  check_mode: true

- name: Read the node's configuration file
  ansible.builtin.slurp: {src: /etc/bricks/node.yaml}
  register: bricks_file

# The running program's path ends in "(deleted)" if somebody has upgraded the package by hand.
# The configuration from `members:` to the end can change without a restart, so it is left out of the comparison.
- name: Decide whether the node must restart
  vars:
    bricks_shared_part: (?ms)^members:.*
  ansible.builtin.set_fact:
    bricks_outdated: >-
      {{ bricks_installed.changed or bricks_preparation.changed or bricks_units.changed
         or bricks_program.stdout != '/usr/bin/bricks-node'
         or bricks_file.content | b64decode | regex_replace(bricks_shared_part)
            != lookup('template', 'node.yaml.j2') | regex_replace(bricks_shared_part) }}

- name: Update the members and settings in the configuration file
  ansible.builtin.import_tasks: configuration.yml
  when: not bricks_outdated

# This is skipped if the package changes, because the new package may know fields that the installed one does not.
- name: Check the new configuration before any node is stopped
  ansible.builtin.command:
    cmd: /usr/bin/bricks-node config --config /dev/stdin
    stdin: "{{ lookup('template', 'node.yaml.j2') }}"
  changed_when: false
  when: bricks_outdated and bricks_installed is not changed
