---
# A deploy that starts only on a healthy cluster. With a new bricks_package, each node
# in turn is drained, upgraded, restarted and resumed. The first failure ends it.
- name: Refuse to upgrade an unhealthy cluster
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Pass the gate at once
      ansible.builtin.import_role: {name: bricks, tasks_from: gate}
      vars: {bricks_gate_seconds: 0}

- name: Roll the package out
  ansible.builtin.import_playbook: deploy.yml
