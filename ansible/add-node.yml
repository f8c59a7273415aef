---
# ansible-playbook add-node.yml -e bricks_node=n5, once n5 is in the inventory.
- name: Add a node
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Find the node
      ansible.builtin.import_role: {name: bricks, tasks_from: chosen}

    - name: Add
      ansible.builtin.include_role: {name: bricks, tasks_from: add}
      when: inventory_hostname == bricks_node
