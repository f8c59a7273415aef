---
- name: Write the node's file
  ansible.builtin.template:
    src: node.yaml.j2
    dest: /etc/bricks/node.yaml
    mode: "0644"
    validate: /usr/bin/bricks-node config --config %s
