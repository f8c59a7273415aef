---
# This task waits until `bricksctl status` exits 0, and fails if that takes longer than bricks_gate_seconds (by
# default bricks_wait_seconds). Later tasks read the status from bricks_status.

- name: Wait until the cluster is healthy and fully redundant
  delegate_to: localhost
  become: false
  run_once: true
  ansible.builtin.command:
    argv: "{{ bricks_admin + ['status'] }}"
  register: bricks_gate
  until: bricks_gate.rc == 0
  retries: "{{ bricks_gate_seconds | default(bricks_wait_seconds) | int // 2 + 1 }}"
  delay: 2
  changed_when: false
  check_mode: false
