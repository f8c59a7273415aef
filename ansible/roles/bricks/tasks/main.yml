---
# These tasks are the role's entry point. They make the certificates, and install and start a node that is not running.
# They do not restart a running node, but set bricks_outdated if it needs a restart, which turn.yml then does.

- name: Check the inventory
  ansible.builtin.assert:
    that:
      - bricks_package is file
      - bricks_driver in ['afpacket', 'afxdp', 'dpdk']
      - bricks_driver != 'dpdk' or bricks_cpus | length > 0
    quiet: true

# `api` needs TLS because the playbooks call it with TLS. `peers` cannot be changed one node at a time, because
# nodes that disagree about it cannot reach each other.
- name: Check the listeners that go without TLS
  ansible.builtin.assert:
    that: bricks_plaintext is subset(['metrics', 'status'])
    fail_msg: bricks_plaintext may list only metrics and status.
    quiet: true

- name: Make credentials
  ansible.builtin.import_tasks: credentials.yml

- name: Work on the host
  become: true
  block:
    - name: Copy the package
      ansible.builtin.copy: {src: "{{ bricks_package }}", dest: "{{ bricks_staged_package }}", mode: "0644"}
      register: bricks_staged

    - name: Find out whether an earlier run left the node drained
      ansible.builtin.stat: {path: "{{ bricks_drain_marker }}"}
      register: bricks_unfinished

    # The output is empty if the node is not running.
    - name: Find the program that the node runs
      ansible.builtin.shell: |
        if systemctl --quiet is-active bricks-node; then
          readlink "/proc/$(systemctl show --property MainPID --value bricks-node)/exe"
        fi
      register: bricks_program
      changed_when: false
      check_mode: false

    - name: Start a node that is not running
      ansible.builtin.include_tasks: start.yml
      when: not bricks_program.stdout

    - name: Compare a running node with the inventory
      ansible.builtin.include_tasks: compare.yml
      when: bricks_program.stdout | length > 0

- name: Resume a node that an earlier run left drained
  ansible.builtin.include_tasks: resume.yml
  when: bricks_unfinished.stat.exists and not bricks_outdated
