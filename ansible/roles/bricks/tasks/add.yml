---
- name: Start the node
  ansible.builtin.import_tasks: main.yml

- name: Admit it
  ansible.builtin.import_tasks: change.yml
  vars: {bricks_change: [add, "{{ inventory_hostname }}", "--address={{ bricks_host }}:7401"]}

- name: Pass the gate
  ansible.builtin.import_tasks: gate.yml

- name: Say what is left to do
  ansible.builtin.debug:
    msg: Add {{ inventory_hostname }} to the routers' ECMP, and run deploy.yml to list it in the other nodes' files.
