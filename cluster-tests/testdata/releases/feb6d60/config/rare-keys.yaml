# A node's configuration with the keys and forms that the example, the lab and the Ansible role do not use.
name: n1
log_level: warn
driver: dpdk
dpdk_arguments: [--no-telemetry]
cpus: [2, 3]
links:
  access: {device: "0000:01:00.0", vlan: 10, mtu: 1600, addresses: [198.18.10.11/24], gateways: [198.18.10.1]}
  core: {device: "0000:01:00.1", vlan: 20, addresses: [198.18.20.11/24], gateways: [198.18.20.1]}
cluster:
  gtpu_addresses: 198.18.0.1
  standby: false
  slots_per_node: 2
  network_instances: [ims=100]
  gpt: {engine: othello, filter_bits: 8}
  buffer.timeout: 5s
  pfcp:
    address: 198.19.0.1:8806
    connect: [198.19.0.2:8805]
    pools: [100.127.0.0/16, ims=10.46.0.0/16]
    placement: ["ran:198.18.1.0/25=n1", "instance:ims=region:west", "pool:100.64.128.0/17=n1"]
