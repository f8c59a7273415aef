---
# ansible-playbook drill.yml -e bricks_node=n2 kills a node for real, which loses its
# packets for tens of milliseconds, and brings it back.
- name: Drill a node's death
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Find the node
      ansible.builtin.import_role: {name: bricks, tasks_from: chosen}

    - name: Drill
      ansible.builtin.include_role: {name: bricks, tasks_from: drill}
      when: inventory_hostname == bricks_node
