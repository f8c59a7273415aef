---
# This playbook upgrades the cluster to a new bricks_package. It is deploy.yml, but starts only on a healthy cluster.
# Each node in turn is drained, upgraded, restarted and resumed. The first failure ends the run.

- name: Refuse to upgrade an unhealthy cluster
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Check the cluster's health without waiting
      ansible.builtin.import_role: {name: bricks, tasks_from: gate}
      vars: {bricks_gate_seconds: 0}

- name: Roll the package out
  ansible.builtin.import_playbook: deploy.yml
