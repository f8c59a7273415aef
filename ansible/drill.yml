---
# This playbook tests a failover. It really kills a node, which loses that node's packets for tens of milliseconds,
# and then starts the node again:
#   ansible-playbook drill.yml -e bricks_node=n2

- name: Test a failover
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Check the node's name
      ansible.builtin.import_role: {name: bricks, tasks_from: chosen}

    - name: Kill the node and start it again
      ansible.builtin.include_role: {name: bricks, tasks_from: drill}
      when: inventory_hostname == bricks_node
