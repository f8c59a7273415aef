---
- name: Install the package
  ansible.builtin.apt: {deb: "{{ bricks_staged_package }}", allow_downgrade: true, install_recommends: true}
  register: bricks_installed
