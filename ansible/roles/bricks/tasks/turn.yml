---
# These tasks restart one node without losing packets: they drain it, update and restart it, and resume it. The
# cluster must be healthy before and after. bricks_force skips the drain and both health checks.

- name: Take the node out of service
  when: not bricks_force | bool
  block:
    - name: Wait for a healthy cluster before the restart
      ansible.builtin.import_tasks: gate.yml

    # A node that somebody else has drained stays drained. The only serving node has no other node to drain to.
    - name: Drain
      when: inventory_hostname in bricks_serving and bricks_serving | length > 1
      block:
        # If this run is cut short, the marker tells the next run to resume the node.
        - name: Write the drain marker
          become: true
          ansible.builtin.copy: {content: "", dest: "{{ bricks_drain_marker }}", mode: "0644"}
          register: bricks_marked

        - name: Drain the node
          ansible.builtin.import_tasks: change.yml
          vars: {bricks_change: [drain, "{{ inventory_hostname }}"]}

- name: Update and restart the node
  become: true
  ansible.builtin.import_tasks: start.yml
  when: not ansible_check_mode

- name: Put the node back in service
  ansible.builtin.import_tasks: resume.yml
  when: bricks_unfinished.stat.exists or bricks_marked is not skipped

- name: Wait for a healthy cluster after the restart
  ansible.builtin.import_tasks: gate.yml
  when: not bricks_force | bool
