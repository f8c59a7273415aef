---
# Makes the cluster what the inventory says. It is safe to run again.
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
    - name: Take a turn
      ansible.builtin.include_role: {name: bricks, tasks_from: turn}
      when: bricks_outdated

- name: Bring the cluster's settings up to date
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Settle
      ansible.builtin.import_role: {name: bricks, tasks_from: settle}
