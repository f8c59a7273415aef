---
# This is an example inventory for a cluster of four nodes. Edit it for your site.
# roles/bricks/defaults/main.yml lists every variable.
bricks:
  # A host's name is also its node's name. bricks_address is its address on the control network.
  # host_number is this file's own variable, from which bricks_links makes the other addresses.
  hosts:
    n1: {bricks_address: 198.19.0.11, host_number: 11, bricks_region: east}
    n2: {bricks_address: 198.19.0.12, host_number: 12, bricks_region: west}
    n3: {bricks_address: 198.19.0.13, host_number: 13, bricks_region: east}
    n4: {bricks_address: 198.19.0.14, host_number: 14, bricks_region: west}
  vars:
    # SSH goes over the control network too, as a user who may sudo.
    ansible_host: "{{ bricks_address }}"

    # This is the .deb from `make package`, on the machine that runs Ansible.
    bricks_package: "{{ inventory_dir }}/../dist/bricks_1.0.0_amd64.deb"

    # The driver is afpacket, afxdp or dpdk. For dpdk, use the bricks-dpdk package, give each link's
    # PCI address as its device, and list one CPU for each forwarding thread:
    #   bricks_cpus: [2, 3]
    bricks_driver: afpacket

    # Bricks itself drives these three devices, so the kernel must have no addresses on them. The access link is N3 or
    # S1-U, and the core link is N6 or SGi. The nodes pass packets to each other on the interconnect.
    # A link's gateways are its next-hop routers.
    bricks_links:
      access:
        device: eth1
        addresses: ["198.18.10.{{ host_number }}/24", "2001:db8:10::{{ host_number }}/64"]
        gateways: [198.18.10.1, "2001:db8:10::1"]
      core:
        device: eth2
        addresses: ["198.18.20.{{ host_number }}/24", "2001:db8:20::{{ host_number }}/64"]
        gateways: [198.18.20.1, "2001:db8:20::1"]
      interconnect:
        device: eth3
        mtu: 1600
        addresses: ["198.18.30.{{ host_number }}/24"]

    # These are the cluster's settings. deploy.yml applies them, and puts all others back to their defaults.
    bricks_settings:
      gtpu_addresses: [198.18.0.1, "2001:db8::1"]
      # UEs may not reach these prefixes, which are the control network and the base stations.
      protected: [198.19.0.0/24, 198.18.1.0/24, "2001:db8:1::/64"]
      pfcp:
        address: 198.19.0.1
        peers: [198.19.0.0/24]
        pools: [100.127.0.0/16, "2001:db8:1ff::/48"]

    # A service is an address that Bricks balances over servers, by weight. If this variable is set, deploy.yml
    # deletes the services that it does not list.
    # bricks_services:
    #   198.18.3.1: {backends: {198.18.2.2: 2, 198.18.2.3: 1}, check_port: 443}
