---
# This task writes the node's configuration file, once the installed bricks-node has accepted it.

- name: Write the node's configuration file
  ansible.builtin.template:
    src: node.yaml.j2
    dest: /etc/bricks/node.yaml
    mode: "0644"
    validate: /usr/bin/bricks-node config --config %s
