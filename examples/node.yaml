# This is an example /etc/bricks/node.yaml for the first of four nodes. docs/configuration.md describes each field.
version: 1
name: n1
region: east
data_dir: /var/lib/bricks

listen:
  api: 198.19.0.11:7400
  metrics: 198.19.0.11:7402
  status: 127.0.0.1:7403

# This directory has the files that `bricksctl cert issue n1 --role node` wrote.
tls:
  dir: /etc/bricks/tls

driver: afpacket
workers: 1

# Bricks itself drives these three devices, so the kernel must have no addresses on them. The access link is N3 or
# S1-U, and the core link is N6 or SGi. The nodes pass packets to each other on the interconnect.
# A link's gateways are its next-hop routers.
links:
  access:
    device: eth1
    addresses: [198.18.10.11/24, 2001:db8:10::11/64]
    gateways: [198.18.10.1, 2001:db8:10::1]
  core:
    device: eth2
    addresses: [198.18.20.11/24, 2001:db8:20::11/64]
    gateways: [198.18.20.1, 2001:db8:20::1]
  interconnect:
    device: eth3
    mtu: 1600
    addresses: [198.18.30.11/24]

# The rest of this file is the same on every node. The part above differs in the name, the region and the addresses.
# These are the nodes' addresses on the control network.
members:
  - {name: n1, address: 198.19.0.11:7401}
  - {name: n2, address: 198.19.0.12:7401}
  - {name: n3, address: 198.19.0.13:7401}
  - {name: n4, address: 198.19.0.14:7401}

# These settings are read once, when the cluster is created. Change them later with `bricksctl settings set`.
cluster:
  # Base stations send to these addresses, which the access router spreads over the nodes.
  gtpu_addresses: [198.18.0.1, 2001:db8::1]
  # UEs may not reach these prefixes, which are the control network and the base stations.
  protected: [198.19.0.0/24, 198.18.1.0/24, 2001:db8:1::/64]
  # The SMFs in `peers` may speak PFCP (N4, Sxa, Sxb) to `address`. If an SMF asks the cluster to choose a UE's
  # address, that comes from `pools`.
  pfcp:
    address: 198.19.0.1
    peers: [198.19.0.0/24]
    pools: [100.127.0.0/16, 2001:db8:1ff::/48]
