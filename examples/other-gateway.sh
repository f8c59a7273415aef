#!/bin/sh
# This script lets another UPF or PGW-U take the place of the only node in a one-node lab (see docs/lab.md). It gives
# the cluster's addresses and routes to the kernel in that node's namespace. Kill the node first, and then run:
#   epcsim lab exec n1 -- examples/other-gateway.sh [TUN_DEVICE]
set -eu
case $(ip netns identify) in
*-n1) ;;
*) echo "run this in a lab: epcsim lab exec n1 -- $0" >&2 && exit 1 ;;
esac

echo 0 >/proc/sys/net/ipv6/conf/all/disable_ipv6
echo 1 >/proc/sys/net/ipv6/conf/all/forwarding
echo 1 >/proc/sys/net/ipv4/ip_forward

# address DEVICE ADDRESS... gives the device these addresses.
address() {
	device=$1
	shift
	for each; do ip address replace "$each" dev "$device"; done
}
address control 198.19.0.1/32
address lo 198.18.0.1/32 2001:db8::1/128
address access 198.18.10.11/24 2001:db8:10::11/64
address core 198.18.20.11/24 2001:db8:20::11/64

ip route replace 198.18.1.0/24 via 198.18.10.1
ip route replace 2001:db8:1::/64 via 2001:db8:10::1
ip route replace 198.18.2.0/24 via 198.18.20.1
ip route replace 2001:db8:2::/64 via 2001:db8:20::1

# A gateway in XDP reads the kernel's neighbour table, but does not make the kernel resolve addresses.
# The kernel resolves a managed entry by itself.
for router in 198.18.10.1 2001:db8:10::1; do ip neighbour replace $router dev access managed; done
for router in 198.18.20.1 2001:db8:20::1; do ip neighbour replace $router dev core managed; done

# Some gateways, such as Open5GS's, read downlink packets from a TUN device. This makes one, and routes the UEs to it.
if [ $# -gt 0 ]; then
	ip tuntap add name "$1" mode tun
	ip link set "$1" up txqueuelen 4096
	ip route replace 100.64.0.0/10 dev "$1"
	ip route replace 2001:db8:100::/40 dev "$1"
fi
