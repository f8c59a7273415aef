---
# This task checks bricks_node, for the playbooks that act on one node.

- name: Check that bricks_node names a host
  run_once: true
  ansible.builtin.assert:
    that: bricks_node | default('') in ansible_play_hosts
    fail_msg: Name one of {{ ansible_play_hosts | join(', ') }} with -e bricks_node=NAME.
    quiet: true
