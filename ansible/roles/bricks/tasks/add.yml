---
# These tasks start a new node, and make it a member of the running cluster.

- name: Start the node
  ansible.builtin.import_tasks: main.yml

- name: Make the node a member
  ansible.builtin.import_tasks: change.yml
  vars: {bricks_change: [add, "{{ inventory_hostname }}", "--address={{ bricks_host }}:7401"]}

- name: Wait for a healthy cluster
  ansible.builtin.import_tasks: gate.yml

- name: Say what is left to do
  ansible.builtin.debug:
    msg: Add {{ inventory_hostname }} to the routers' ECMP, and run deploy.yml to list it in the other nodes' files.
