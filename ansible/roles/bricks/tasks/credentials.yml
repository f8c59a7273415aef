---
# These tasks create and renew the certificate authority and the certificates, in bricks_credentials_dir on the machine
# that runs Ansible. The authority's key never leaves that machine.

- name: Read the authority that the node trusts
  become: true
  ansible.builtin.shell: "[ ! -e /etc/bricks/tls/ca.crt ] || cat /etc/bricks/tls/ca.crt"
  register: bricks_trusted
  changed_when: false
  check_mode: false

# A certificate from an unrelated authority would cut the node off from the others. A planned change of authority
# (see docs/security.md) passes this check, because each step keeps a certificate from the step before.
- name: Check that the node trusts our authority
  vars:
    bricks_pem: (?s)-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----
    bricks_ours: "{{ lookup('file', bricks_authority) if bricks_authority is file else '' }}"
  ansible.builtin.assert:
    that: bricks_ours | regex_findall(bricks_pem) | intersect(bricks_trusted.stdout | regex_findall(bricks_pem)) | length > 0
    fail_msg: This node's authority is not in {{ bricks_credentials_dir }}. Bring that directory from the machine that deployed it.
    quiet: true
  when: bricks_trusted.stdout | length > 0

# A new authority is safe only if every host has answered that it trusts none.
- name: Refuse to make an authority if the cluster may have one
  vars:
    bricks_answers: >-
      {{ bricks_members | map('extract', hostvars) | selectattr('bricks_trusted', 'defined') | map(attribute='bricks_trusted') | list }}
  ansible.builtin.assert:
    that: bricks_answers | selectattr('stdout', '==', '') | list | length == bricks_members | length
    fail_msg: >-
      There is no authority in {{ bricks_credentials_dir }}. Bring that directory from the machine that deployed the cluster,
      or, for a new cluster, run deploy.yml on all hosts.
    quiet: true
  when: bricks_authority is not file

- name: Work on the machine that runs Ansible
  delegate_to: localhost
  become: false
  run_once: true
  vars:
    bricks_holders: "{{ ['admin', 'read-only'] + ansible_play_hosts | map('regex_replace', '^', 'nodes/') | list }}"
  block:
    - name: Make the authority
      ansible.builtin.command:
        argv: ["{{ bricks_ctl }}", cert, init, "--ca={{ bricks_credentials_dir }}/ca"]
        creates: "{{ bricks_authority }}"

    - name: Issue certificates
      ansible.builtin.command:
        argv:
          - "{{ bricks_ctl }}"
          - cert
          - issue
          - "{{ item | basename }}"
          - --role={{ 'node' if item | dirname else item }}
          - --ca={{ bricks_credentials_dir }}/ca
          - --out={{ bricks_credentials_dir }}/{{ item }}
          - --days={{ bricks_certificate_days }}
      loop: "{{ bricks_holders }}"
      when: (bricks_credentials_dir ~ '/' ~ item ~ '/tls.crt') is not file
      changed_when: true

    - name: Renew the certificates that expire soon, or whose authority has changed
      ansible.builtin.command:
        argv:
          - "{{ bricks_ctl }}"
          - cert
          - renew
          - "{{ bricks_credentials_dir }}/{{ item }}"
          - --ca={{ bricks_credentials_dir }}/ca
          - --within={{ bricks_renew_within_days }}
          - --days={{ bricks_certificate_days }}
          - --output=json
      loop: "{{ bricks_holders }}"
      register: bricks_renewal
      changed_when: bricks_renewal.rc == 0 and (bricks_renewal.stdout | from_json).renewed
