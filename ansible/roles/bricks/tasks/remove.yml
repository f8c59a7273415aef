---
# These tasks remove the node from the cluster, clean up its host if that can be reached, and delete its key.

- name: Check that the routers no longer send to the node
  ansible.builtin.assert:
    that: bricks_unrouted | default(false) | bool
    fail_msg: Nobody answers for a removed node. Take it out of the routers' ECMP, and then add -e bricks_unrouted=true.
    quiet: true

# The cluster may be unhealthy, so this ignores the exit status. It fails only if the answer lists no members.
- name: List the members
  delegate_to: localhost
  become: false
  ansible.builtin.command:
    argv: "{{ bricks_admin + ['status'] }}"
  register: bricks_before
  failed_when: (bricks_before.stdout | default('{}', true) | from_json).nodes | default([]) | length == 0
  changed_when: false
  check_mode: false

# The node may have left already, because the cluster finishes a removal even if an earlier run stopped waiting for it.
- name: Remove the node, which moves its sessions to the others
  ansible.builtin.import_tasks: change.yml
  vars: {bricks_change: [remove, "{{ inventory_hostname }}"]}
  when: inventory_hostname in (bricks_before.stdout | from_json).nodes | map(attribute='name')

- name: Retire the host, if it answers
  become: true
  ignore_unreachable: true
  block:
    - name: Stop the node for good
      ansible.builtin.systemd: {name: bricks-node, state: stopped, enabled: false}

    - name: Delete its key, and set its data aside
      ansible.builtin.shell: |
        set -e
        rm -rf /etc/bricks/tls {{ bricks_drain_marker }}
        aside=/var/lib/bricks.removed-$(date -u +%Y%m%dT%H%M%SZ)
        mkdir -m 700 "$aside"
        find /var/lib/bricks/ -mindepth 1 -maxdepth 1 -exec mv -t "$aside" {} +
      changed_when: true

- name: Delete its key on the machine that runs Ansible
  delegate_to: localhost
  become: false
  ansible.builtin.file: {path: "{{ bricks_credentials_dir }}/nodes/{{ inventory_hostname }}", state: absent}

- name: Say what is left to do
  ansible.builtin.debug:
    msg: Take {{ inventory_hostname }} out of the inventory, and run deploy.yml.
