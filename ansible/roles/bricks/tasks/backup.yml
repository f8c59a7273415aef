---
# These tasks run `bricksctl backup`, which writes a new file in bricks_backup_dir on the machine that runs Ansible.

- name: Work on the machine that runs Ansible
  delegate_to: localhost
  become: false
  run_once: true
  block:
    - name: Make the directory
      ansible.builtin.file: {path: "{{ bricks_backup_dir }}", state: directory, mode: "0700"}

    - name: Save the sessions
      ansible.builtin.command:
        argv: "{{ bricks_admin + ['backup', bricks_backup_dir ~ now(utc=true, fmt='/%Y%m%dT%H%M%SZ.backup')] }}"
      register: bricks_backup
      changed_when: true

    - name: Report
      ansible.builtin.debug:
        msg: "{{ bricks_backup.stdout | from_json }}"
      when: bricks_backup is not skipped
