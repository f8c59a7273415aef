---
# ansible-playbook remove-node.yml -e bricks_node=n4 -e bricks_unrouted=true, once the
# routers send n4 nothing. The node may be dead.
- name: Remove a node
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Find the node
      ansible.builtin.import_role: {name: bricks, tasks_from: chosen}

    - name: Remove
      ansible.builtin.include_role: {name: bricks, tasks_from: remove}
      when: inventory_hostname == bricks_node
