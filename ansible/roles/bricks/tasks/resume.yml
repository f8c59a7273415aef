---
- name: Resume the node
  ansible.builtin.import_tasks: change.yml
  vars: {bricks_change: [resume, "{{ inventory_hostname }}"]}

- name: Note that it is resumed
  become: true
  ansible.builtin.file: {path: "{{ bricks_drain_marker }}", state: absent}
