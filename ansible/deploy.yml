---
# This playbook installs a cluster, or brings a running one in line with the inventory. It is safe to run again.
# docs/deployment.md says what it does about each kind of difference.

- name: Start the nodes that are not running
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Deploy
      ansible.builtin.import_role: {name: bricks}

- name: Restart the nodes that must change, one at a time
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  serial: 1
  tasks:
    - name: Restart the node without losing packets
      ansible.builtin.include_role: {name: bricks, tasks_from: turn}
      when: bricks_outdated

- name: Bring the cluster's settings up to date
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Apply the settings and services
      ansible.builtin.import_role: {name: bricks, tasks_from: settle}
