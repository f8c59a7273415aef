---
# This task copies the node's certificate directory to its host. A running node rereads it without a restart.

- name: Copy the node's certificate, which it rereads by itself
  ansible.builtin.copy:
    src: "{{ bricks_credentials_dir }}/nodes/{{ inventory_hostname }}/{{ item }}"
    dest: /etc/bricks/tls/
    owner: bricks
    mode: "0600"
  loop: [ca.crt, tls.key, tls.crt]
  diff: false
