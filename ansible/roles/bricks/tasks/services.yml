---
# These tasks set the load-balanced services that bricks_services lists, and delete all others.

- name: Work on the machine that runs Ansible
  delegate_to: localhost
  become: false
  run_once: true
  block:
    - name: Set the services
      ansible.builtin.command:
        argv: >-
          {{ bricks_admin + ['service', 'set', item.key,
                             '--backend=' ~ item.value.backends.items() | map('join', '=') | join(','),
                             '--affinity=' ~ item.value.affinity | default('device'),
                             '--idle-timeout=' ~ item.value.idle_timeout | default('5m'),
                             '--check-port=' ~ item.value.check_port | default(0)] }}
      loop: "{{ bricks_services | dict2items }}"
      register: bricks_set
      changed_when: bricks_set.rc == 0 and (bricks_set.stdout | from_json).changed

    - name: List the services
      ansible.builtin.command:
        argv: "{{ bricks_admin + ['service', 'list'] }}"
      register: bricks_listed
      changed_when: false

    # This compares the addresses in bricksctl's answers, because the inventory may spell an address in another way.
    - name: Delete the services that the inventory does not list
      ansible.builtin.command:
        argv: "{{ bricks_admin + ['service', 'delete', item] }}"
      loop: >-
        {{ [] if ansible_check_mode or bricks_services is not defined else bricks_listed.stdout | from_json | map(attribute='address')
           | difference(bricks_set.results | map(attribute='stdout') | map('from_json') | map(attribute='service.address')) }}
      changed_when: true
