# Written by Ansible. Change the inventory, not this file.
version: 1
name: "n1"
region: "east"
log_level: "info"
listen:
  api: "198.19.0.11:7400"
  metrics: "198.19.0.11:7402"
tls:
  dir: /etc/bricks/tls
  plaintext: []
driver: "afpacket"
workers: "1"
cpus: []
links:
  "access": {"addresses": ["198.18.10.11/24", "2001:db8:10::11/64"], "device": "eth1", "gateways": ["198.18.10.1", "2001:db8:10::1"]}
  "core": {"addresses": ["198.18.20.11/24", "2001:db8:20::11/64"], "device": "eth2", "gateways": ["198.18.20.1", "2001:db8:20::1"]}
  "interconnect": {"addresses": ["198.18.30.11/24"], "device": "eth3", "mtu": 1600}

# What follows can change without a restart.
members:
  - {name: "n1", address: "198.19.0.11:7401"}
  - {name: "n2", address: "198.19.0.12:7401"}
  - {name: "n3", address: "198.19.0.13:7401"}
  - {name: "n4", address: "198.19.0.14:7401"}
cluster: {"gtpu_addresses": ["198.18.0.1", "2001:db8::1"], "pfcp": {"address": "198.19.0.1", "peers": ["198.19.0.0/24"], "pools": ["100.127.0.0/16", "2001:db8:1ff::/48"]}, "protected": ["198.19.0.0/24", "198.18.1.0/24", "2001:db8:1::/64"]}
