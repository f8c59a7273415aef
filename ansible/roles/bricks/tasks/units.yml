---
# These tasks write the script that prepares the host's devices, the systemd unit that runs it, and the driver's
# drop-in for bricks-node.service. Any change to those files, even to a comment, makes deploy.yml restart the node.

- name: Write what the driver needs of the host
  ansible.builtin.template: {src: prepare-host.j2, dest: /etc/bricks/prepare-host, mode: "0755"}
  register: bricks_preparation

- name: Write the units
  ansible.builtin.copy: {src: "{{ item.key }}", dest: "/etc/systemd/system/{{ item.value }}", mode: "0644"}
  loop:
    - {key: bricks-host.service, value: bricks-host.service}
    - {key: "{{ bricks_driver }}.conf", value: bricks-node.service.d/driver.conf}
  register: bricks_units
