---
# Saves the sessions to a new file in bricks_backup_dir, on this machine.
- name: Back the sessions up
  hosts: bricks
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Back up
      ansible.builtin.import_role: {name: bricks, tasks_from: backup}
