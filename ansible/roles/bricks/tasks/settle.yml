---
# These tasks end a deploy. They apply the inventory's settings and services to the running cluster, and then check
# that the cluster is healthy and that every host is a member.

- name: Wait for the cluster to form
  delegate_to: localhost
  become: false
  run_once: true
  ansible.builtin.command:
    argv: "{{ bricks_admin + ['settings'] }}"
  register: bricks_current
  until: bricks_current.rc == 0
  retries: "{{ bricks_wait_seconds | int // 2 + 1 }}"
  delay: 2
  changed_when: false
  check_mode: false

- name: Have bricks-node print the inventory's settings in full, with their defaults
  run_once: true
  ansible.builtin.command:
    cmd: /usr/bin/bricks-node config --config /dev/stdin
    stdin: "{{ lookup('template', 'node.yaml.j2') }}"
  register: bricks_understood
  changed_when: false
  check_mode: false

# This comes before the health check, since a wrong setting may be what makes the cluster unhealthy.
- name: Change the settings that differ
  delegate_to: localhost
  become: false
  run_once: true
  vars:
    bricks_changes: >-
      {{ (bricks_understood.stdout | from_yaml).cluster.items() | map('join', '=')
         | difference((bricks_current.stdout | from_json).items() | map('join', '=')) }}
  ansible.builtin.command:
    argv: "{{ bricks_admin + ['settings', 'set'] + bricks_changes }}"
  when: bricks_changes | length > 0
  changed_when: true

- name: Bring the services up to date
  ansible.builtin.import_tasks: services.yml
  when: bricks_services is defined

- name: Wait for a healthy cluster
  ansible.builtin.import_tasks: gate.yml

- name: Check that every host is a member
  ansible.builtin.assert:
    that: inventory_hostname in bricks_status.nodes | map(attribute='name')
    fail_msg: This host is not in the cluster. Run add-node.yml for it, or take it out of the inventory.
    quiet: true
