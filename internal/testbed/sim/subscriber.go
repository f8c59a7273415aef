package sim

import (
	"fmt"
	"net/netip"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// MaxSessions is the most subscribers in a Load. It leaves room in the lab's address pools for other uses.
const MaxSessions = 4_000_000

// subscriberAddress returns the UE address for a subscriber's index. The addresses count down from
// near the top of the lab's pools, far from those that people choose.
func subscriberAddress(family inet.Family, index int) inet.Addr {
	index += 1 << 16 // the very top is for the addresses that the cluster hands out
	first := inet.AddrFrom(lab.Subscribers[family].Addr())
	// The IPv4 pool is a /10, with 1<<22 addresses. The IPv6 pool is a /40, with 1<<24 prefixes of 64 bits.
	if family == inet.V4 {
		return inet.Addr4(first.Uint32() + 1<<22 - 2 - uint32(index))
	}
	return inet.Addr{Hi: first.Hi + 1<<24 - 1 - uint64(index), Lo: 1}
}

var servers = [2]inet.Addr{inet.AddrFrom(lab.SimServers[inet.V4]), inet.AddrFrom(lab.SimServers[inet.V6])}

// baseStationAddress returns the address of the first simulated base station of a family.
func baseStationAddress(family inet.Family) inet.Addr {
	return inet.AddrFrom(lab.SimRAN[2*family]) // two IPv4 addresses come before the IPv6 address
}

// serverAddress returns the address of the simulated server that all subscribers talk to.
func serverAddress(family inet.Family) inet.Addr { return servers[family] }

// subscriber is one UE of a Load, with its current session and its traffic counts.
type subscriber struct {
	profile ueProfile
	assignment
	placedOn failover.NodeSet // the numbers of all nodes on which its sessions were placed
	paused   bool             // it sends nothing while churn replaces its session: deletes it, and creates another

	// These counts are indexed by gtpu.Direction. Packets are counted for one Traffic, and bytes for the whole Load.
	sent, delivered           [2]uint32
	sentBytes, deliveredBytes [2]uint64
}

// assignment holds what the gateway assigned to a subscriber's session.
type assignment struct {
	id         string    // set for an API session
	seid       uint64    // set for a PFCP session
	gateway    inet.Addr // the GTP-U address for the uplink
	uplinkTEID uint32
	generation uint8 // how often churn has replaced the session, modulo 256
	node       uint8 // the number of the node on which the session was placed; 0 if unknown
}

// assign records a subscriber's new session.
func (s *subscriber) assign(assigned assignment) {
	s.assignment = assigned
	s.placedOn |= 1 << assigned.node
}

// ueProfile holds the properties of a subscriber that follow from its index.
type ueProfile struct {
	ue        inet.Addr
	dualStack bool      // the session has an IPv6 address too, which carries no traffic
	ran       inet.Addr // the base station
	qfi       uint8     // 0 for LTE
	uePort    uint16
}

// serverPort is the simulated server's UDP port.
const serverPort = 9000

// profileOf derives a subscriber's profile from its index and Options.Family. In a mixed population
// three in eight subscribers use IPv6: one inside the tunnel, one outside it, and one beside IPv4.
func profileOf(index int, family string) ueProfile {
	inner, ran := inet.V4, index/2%2 // ran indexes lab.SimRAN: 0 and 1 are IPv4 base stations, and 2 is IPv6
	if family == "ipv6" || family == "mixed" && index%8 == 1 {
		inner = inet.V6
	}
	if family == "ipv6" || family == "mixed" && index%8 == 2 {
		ran = 2
	}
	// The QFIs are 0, 4 and 8 in turn. The ports differ, so that ECMP spreads the subscribers over the nodes.
	return ueProfile{
		ue: subscriberAddress(inner, index), dualStack: family == "mixed" && index%8 == 3,
		ran: inet.AddrFrom(lab.SimRAN[ran]), qfi: uint8(index % 3 * 4), uePort: uint16(20000 + index%40000),
	}
}

// downlinkTEID encodes a subscriber's index and its session's generation in a TEID.
func downlinkTEID(index int, generation uint8) uint32 { return uint32(index+1)<<8 | uint32(generation) }

// indexOf returns the subscriber's index that is encoded in a downlink TEID.
func indexOf(downlinkTEID uint32) int { return int(downlinkTEID>>8) - 1 }

// apiSession describes a subscriber's API session. With withFlow, it lists the flow of the test packets.
func (p ueProfile) apiSession(index int, generation uint8, withFlow bool) *api.Session {
	s := &api.Session{Ue: []string{p.ue.String()}, Ran: p.ran.String(), DownlinkTeid: downlinkTEID(index, generation), Qfi: uint32(p.qfi)}
	if p.dualStack {
		s.Ue = append(s.Ue, subscriberAddress(inet.V6, index).String())
	}
	if withFlow {
		s.Flows = []string{flowText("udp", serverAddress(p.ue.Family()), serverPort, p.uePort)}
	}
	return s
}

// flowText formats a flow as the API takes it.
func flowText(protocol string, remote inet.Addr, remotePort, uePort uint16) string {
	return fmt.Sprintf("%s/%v/%d", protocol, netip.AddrPortFrom(remote.Netip(), remotePort), uePort)
}
