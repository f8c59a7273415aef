---
# This playbook backs up the API sessions and the services, to a new file in bricks_backup_dir on the machine that
# runs Ansible. A backup has no PFCP sessions.

- name: Back the sessions up
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Back up
      ansible.builtin.import_role: {name: bricks, tasks_from: backup}
