---
# These tasks test a failover. They kill the node, wait until the others have taken over, and start it again.

- name: Refuse to drill an unhealthy cluster
  ansible.builtin.import_tasks: gate.yml
  vars: {bricks_gate_seconds: 0}

- name: Check that the cluster can spare a node
  ansible.builtin.assert:
    that: inventory_hostname in bricks_serving and bricks_serving | length >= 3 and bricks_status.settings.standby in ['true', 'yes']
    fail_msg: A drill needs standbys, and three serving nodes with this one among them.
    quiet: true

- name: Run the cluster without the node
  when: not ansible_check_mode
  block:
    - name: Kill the node, and keep systemd from starting it again
      become: true
      ansible.builtin.shell: systemctl kill --signal KILL bricks-node && systemctl stop bricks-node # noqa: command-instead-of-module
      changed_when: true

    - name: Wait until another node stands in for it, and every shard has a live leader
      delegate_to: localhost
      become: false
      vars:
        bricks_during: "{{ bricks_degraded.stdout | default('{}', true) | from_json }}"
      ansible.builtin.command:
        argv: "{{ bricks_admin + ['status'] }}"
      register: bricks_degraded
      failed_when: >-
        inventory_hostname not in bricks_during.nodes | default([]) | map(attribute='stands_in_for') | flatten
        or bricks_during.shards | map(attribute='leader') | intersect(['', inventory_hostname]) | length > 0
      until: bricks_degraded is not failed
      retries: 15
      delay: 2
      changed_when: false

    - name: Report
      vars:
        bricks_during: "{{ bricks_degraded.stdout | from_json }}"
      ansible.builtin.debug:
        msg: >-
          {{ bricks_during.nodes | selectattr('stands_in_for', 'contains', inventory_hostname) | map(attribute='name') | join(', ') }}
          stood in for {{ inventory_hostname }}.
          The cluster had {{ bricks_status.sessions }} sessions before, and {{ bricks_during.sessions }} without it.
  always:
    - name: Start the node again
      become: true
      ansible.builtin.systemd: {name: bricks-node, state: started}

- name: Wait for a healthy cluster
  ansible.builtin.import_tasks: gate.yml
