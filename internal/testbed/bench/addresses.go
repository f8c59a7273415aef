package bench

import (
	"net/netip"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// This file has the address plan of the network that the forwarding benchmarks simulate.

// These addresses are from the range for benchmarks, 198.18.0.0/15 (RFC 2544 appendix C.2.2).
var (
	gtpuAddress = netip.MustParseAddr("198.18.0.1") // the cluster's end of the tunnels on N3
	ranAddress  = netip.MustParseAddr("198.18.1.2") // the base station
	smfAddress  = netip.MustParseAddr("198.19.0.2")
	// serverAddress is the host on N6 that all UEs talk to.
	serverAddress = inet.AddrFrom(netip.MustParseAddr("198.18.2.2")).Uint32()
)

const (
	// routerMAC is the MAC address of the next-hop router, on every link.
	routerMAC inet.MAC = 0x02_00_00_00_01_00
	// routerHost is the last byte of the router's IP address, on every link.
	routerHost = 254
)

// nodeMAC returns the MAC address that a node, counted from 0, has on every link.
func nodeMAC(node int) inet.MAC { return 0x02_00_00_00_00_01 + inet.MAC(node) }

// addressOn returns the address in a link's /24 whose last byte is host. The first node is host 1.
func addressOn(link port.ID, host int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 18, byte(10 + 10*link), byte(host)})
}

// arpFrame returns a gratuitous ARP, which tells a forwarder that address, its router's, is at mac.
func arpFrame(address netip.Addr, mac inet.MAC) []byte {
	frame := make([]byte, 64)
	_, to, etherType := inet.Discovery{Target: inet.AddrFrom(address), MAC: mac}.Put(frame[inet.EthernetSize:])
	inet.Ethernet{Destination: to, Source: mac, Type: etherType}.Put(frame[:inet.EthernetSize])
	return frame
}

// slots is the number of slots (groups of sessions that fail over together) over which the sessions are spread. It
// makes the values of the GPT, the table that finds a packet's slot, as wide as for four nodes.
const slots = 4

// testUE is a UE's IPv4 address. The TEIDs and the slot of the UE's session follow from the address, so a packet can be
// checked without a table.
type testUE uint32

// ueAt returns the UE with the given index. The first is 10.0.0.1.
func ueAt(index int) testUE { return 10<<24 + testUE(index) + 1 }

func (u testUE) index() int           { return int(u - ueAt(0)) }
func (u testUE) address() inet.Addr   { return inet.Addr4(uint32(u)) }
func (u testUE) slot() uint8          { return uint8(u % slots) }
func (u testUE) uplinkTEID() uint32   { return uint32(u) }
func (u testUE) downlinkTEID() uint32 { return ^uint32(u) }

// smfTEID identifies the tunnel in which the SMF sends packets to the UE.
func (u testUE) smfTEID() uint32 { return uint32(u) | 1<<31 }
