---
- name: Take the node out of service
  when: not bricks_force | bool
  block:
    - name: Pass the gate before
      ansible.builtin.import_tasks: gate.yml

    # A node that somebody else has drained stays so, and a lone one has nobody to drain to.
    - name: Drain
      when: inventory_hostname in bricks_serving and bricks_serving | length > 1
      block:
        - name: Note that the node is owed a resume
          become: true
          ansible.builtin.copy: {content: "", dest: "{{ bricks_drain_marker }}", mode: "0644"}
          register: bricks_marked

        - name: Drain the node
          ansible.builtin.import_tasks: change.yml
          vars: {bricks_change: [drain, "{{ inventory_hostname }}"]}

- name: Restart it
  become: true
  ansible.builtin.import_tasks: start.yml
  when: not ansible_check_mode

- name: Put it back in service
  ansible.builtin.import_tasks: resume.yml
  when: bricks_unfinished.stat.exists or bricks_marked is not skipped

- name: Pass the gate after
  ansible.builtin.import_tasks: gate.yml
  when: not bricks_force | bool
