---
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

- name: Read the node's file
  ansible.builtin.slurp: {src: /etc/bricks/node.yaml}
  register: bricks_file

# The program's name ends in "(deleted)" if somebody has upgraded the package by hand.
- name: Decide whether the node must restart
  vars:
    bricks_shared_part: (?ms)^members:.*
  ansible.builtin.set_fact:
    bricks_outdated: >-
      {{ bricks_installed.changed or bricks_preparation.changed or bricks_units.changed
         or bricks_program.stdout != '/usr/bin/bricks-node'
         or bricks_file.content | b64decode | regex_replace(bricks_shared_part)
            != lookup('template', 'node.yaml.j2') | regex_replace(bricks_shared_part) }}

- name: Update the members and settings in its file
  ansible.builtin.import_tasks: configuration.yml
  when: not bricks_outdated

# A newer package may know fields that this one does not.
- name: Find a mistake before any node stops for it
  ansible.builtin.command:
    cmd: /usr/bin/bricks-node config --config /dev/stdin
    stdin: "{{ lookup('template', 'node.yaml.j2') }}"
  changed_when: false
  when: bricks_outdated and bricks_installed is not changed
