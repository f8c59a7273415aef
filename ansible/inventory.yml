---
# Four nodes. roles/bricks/defaults/main.yml lists every variable.
bricks:
  # A host's name is its node's name.
  hosts:
    n1: {bricks_address: 198.19.0.11, host_number: 11, bricks_region: east}
    n2: {bricks_address: 198.19.0.12, host_number: 12, bricks_region: west}
    n3: {bricks_address: 198.19.0.13, host_number: 13, bricks_region: east}
    n4: {bricks_address: 198.19.0.14, host_number: 14, bricks_region: west}
  vars:
    # SSH goes over the control network too, as a user who may sudo.
    ansible_host: "{{ bricks_address }}"

    # The .deb from `make package`, on this machine.
    bricks_package: "{{ inventory_dir }}/../dist/bricks_1.0.0_amd64.deb"

    # afpacket, afxdp or dpdk. For dpdk, use the bricks-dpdk package, give each link's
    # PCI address as its device, and list one CPU for each worker:
    #   bricks_cpus: [2, 3]
    bricks_driver: afpacket

    # The data plane's three devices, on which the kernel must have no addresses.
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

    # The cluster's settings. A deploy sets these, and puts all others back to their defaults.
    bricks_settings:
      gtpu_addresses: [198.18.0.1, "2001:db8::1"]
      # Subscribers may not reach these: the control network and the base stations.
      protected: [198.19.0.0/24, 198.18.1.0/24, "2001:db8:1::/64"]
      pfcp:
        address: 198.19.0.1
        peers: [198.19.0.0/24]
        pools: [100.127.0.0/16, "2001:db8:1ff::/48"]

    # Addresses that spread subscribers over servers, by weight. A deploy deletes any others.
    # bricks_services:
    #   198.18.3.1: {backends: {198.18.2.2: 2, 198.18.2.3: 1}, check_port: 443}
