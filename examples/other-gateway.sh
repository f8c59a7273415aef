#!/bin/sh
# Gives a lab's only node's kernel the cluster's addresses, so that another gateway can
# take its place. Kill the node, and run this with `epcsim lab exec n1`.
set -eu
case $(ip netns identify) in
*-n1) ;;
*) echo "run this in a lab: epcsim lab exec n1 -- $0" >&2 && exit 1 ;;
esac

echo 0 >/proc/sys/net/ipv6/conf/all/disable_ipv6
echo 1 >/proc/sys/net/ipv6/conf/all/forwarding
echo 1 >/proc/sys/net/ipv4/ip_forward

address() { # DEVICE ADDRESS...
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

# A gateway in XDP reads the kernel's neighbours, but does not make it look for them.
for router in 198.18.10.1 2001:db8:10::1; do ip neighbour replace $router dev access managed; done
for router in 198.18.20.1 2001:db8:20::1; do ip neighbour replace $router dev core managed; done

# A gateway that reads subscribers' packets from a TUN device gets one, by the name given.
if [ $# -gt 0 ]; then
	ip tuntap add name "$1" mode tun
	ip link set "$1" up txqueuelen 4096
	ip route replace 100.64.0.0/10 dev "$1"
	ip route replace 2001:db8:100::/40 dev "$1"
fi
