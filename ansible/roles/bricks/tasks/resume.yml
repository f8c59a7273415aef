---
# These tasks put a node that a playbook has drained back in service.

- name: Resume the node
  ansible.builtin.import_tasks: change.yml
  vars: {bricks_change: [resume, "{{ inventory_hostname }}"]}

- name: Delete the drain marker
  become: true
  ansible.builtin.file: {path: "{{ bricks_drain_marker }}", state: absent}
