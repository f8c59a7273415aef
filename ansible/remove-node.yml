---
# This playbook removes a node, live or dead, from the cluster. Take the node out of the routers' ECMP first, and
# confirm with bricks_unrouted that you have done so:
#   ansible-playbook remove-node.yml -e bricks_node=n4 -e bricks_unrouted=true

- name: Remove a node
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Check the node's name
      ansible.builtin.import_role: {name: bricks, tasks_from: chosen}

    - name: Remove the node and clean up its host
      ansible.builtin.include_role: {name: bricks, tasks_from: remove}
      when: inventory_hostname == bricks_node
