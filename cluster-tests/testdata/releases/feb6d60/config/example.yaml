# The first of four nodes. The others differ in name and in their links' addresses.
version: 1
name: n1
region: east
data_dir: /var/lib/bricks

listen:
  api: 198.19.0.11:7400
  metrics: 198.19.0.11:7402
  status: 127.0.0.1:7403

# What `bricksctl cert issue n1 --role node` wrote.
tls:
  dir: /etc/bricks/tls

driver: afpacket
workers: 1

# The kernel must have no addresses on these three devices.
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

members:
  - {name: n1, address: 198.19.0.11:7401}
  - {name: n2, address: 198.19.0.12:7401}
  - {name: n3, address: 198.19.0.13:7401}
  - {name: n4, address: 198.19.0.14:7401}

# These are read once, when the cluster is created.
cluster:
  gtpu_addresses: [198.18.0.1, 2001:db8::1]
  # Subscribers may not reach these: the control network and the base stations.
  protected: [198.19.0.0/24, 198.18.1.0/24, 2001:db8:1::/64]
  pfcp:
    address: 198.19.0.1
    peers: [198.19.0.0/24]
    pools: [100.127.0.0/16, 2001:db8:1ff::/48]
