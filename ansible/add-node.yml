---
# This playbook adds a node to a running cluster. Put the node in the inventory first, and then run:
#   ansible-playbook add-node.yml -e bricks_node=n5

- name: Add a node
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Check the node's name
      ansible.builtin.import_role: {name: bricks, tasks_from: chosen}

    - name: Start the node and make it a member
      ansible.builtin.include_role: {name: bricks, tasks_from: add}
      when: inventory_hostname == bricks_node
