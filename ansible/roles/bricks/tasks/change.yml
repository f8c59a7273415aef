---
# This task runs `bricksctl node` with the arguments in bricks_change, such as [drain, n2], and waits for the change.

- name: Run bricksctl node {{ bricks_change | first }}
  delegate_to: localhost
  become: false
  ansible.builtin.command:
    argv: "{{ bricks_admin + ['node', bricks_wait] + bricks_change }}"
  changed_when: true
