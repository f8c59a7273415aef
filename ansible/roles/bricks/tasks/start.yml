---
# These tasks stop the node, install its package and files, check the host, and start the node.
# The files change only while the node is stopped. So a run that is cut short leaves no node running with old files,
# and the next run starts the node.

- name: Stop the node
  ansible.builtin.shell: "! systemctl cat bricks-node >/dev/null 2>&1 || systemctl stop bricks-node" # noqa: command-instead-of-module
  changed_when: true

# The host's package lists may be missing or old, so a failure is retried once with fresh lists.
- name: Install the package and the tools
  block:
    - name: Install the tools that prepare the devices
      ansible.builtin.apt: {name: [iproute2, ethtool]}

    - name: Install Bricks
      ansible.builtin.import_tasks: package.yml
  rescue:
    - name: Install the tools, from fresh package lists
      ansible.builtin.apt: {name: [iproute2, ethtool], update_cache: true}

    - name: Install Bricks again
      ansible.builtin.import_tasks: package.yml

- name: Make the directory for drop-ins
  ansible.builtin.file: {path: /etc/systemd/system/bricks-node.service.d, state: directory, mode: "0755"}

- name: Write the units
  ansible.builtin.import_tasks: units.yml

- name: Write the certificate
  ansible.builtin.import_tasks: certificate.yml

- name: Write the configuration
  ansible.builtin.import_tasks: configuration.yml

- name: Start the node, or show why it cannot start
  block:
    - name: Prepare the host, now and at every boot
      ansible.builtin.systemd: {name: bricks-host, state: restarted, enabled: true, daemon_reload: true}

    - name: Check the configuration against the host
      ansible.builtin.command: /usr/bin/bricks-node check --config /etc/bricks/node.yaml
      register: bricks_check
      changed_when: false

    - name: Show its warnings
      ansible.builtin.debug: {var: bricks_check.stdout_lines}
      when: bricks_check.stdout_lines | length > 1

    - name: Start the node, now and at every boot
      ansible.builtin.systemd: {name: bricks-node, state: started, enabled: true}
  rescue:
    - name: Read the log
      ansible.builtin.command: journalctl --unit bricks-host --unit bricks-node --lines 10 --output cat
      register: bricks_log
      changed_when: false

    - name: Give up
      ansible.builtin.fail:
        msg: "{{ ['The node did not start. Its log ends:'] + bricks_log.stdout_lines }}"

- name: Note that the node is up to date
  ansible.builtin.set_fact: {bricks_outdated: false}
