package sim

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// ReplayResult is the result of replaying a capture.
type ReplayResult struct {
	Tally
	Frames      int       `json:"frames"`
	UserPackets int       `json:"user_packets"`
	Sessions    int       `json:"sessions"`
	Skipped     []Skipped `json:"skipped"`
	// PFCP is nil unless the capture's PFCP requests were replayed.
	PFCP *PFCPReplayResult `json:"pfcp,omitempty"`
}

// Skipped counts the frames that were not replayed for one reason.
type Skipped struct {
	Reason  string `json:"reason"`
	Packets int    `json:"packets"`
}

// Empty reports whether the capture has no user packet that Replay could send.
func (c *Capture) Empty() bool { return len(c.packets) == 0 }

// Summary returns the part of the result that is known before anything is sent.
func (c *Capture) Summary() ReplayResult {
	return ReplayResult{Frames: c.Frames, UserPackets: len(c.packets), Skipped: listSkipped(c.Skipped)}
}

// listSkipped turns counts by reason into a sorted list, which is never nil.
func listSkipped(counts map[string]int) []Skipped {
	list := []Skipped{}
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		list = append(list, Skipped{Reason: reason, Packets: counts[reason]})
	}
	return list
}

// replayUE is a UE of the capture, with its addresses and its API session in the lab.
type replayUE struct {
	ue, ran inet.Addr
	session *api.Session
}

// Replay creates a session through the API for each UE in the capture. Then it sends each user packet through
// the cluster twice, as uplink and as downlink. Uplink packets keep their GTP-U header, except for
// the TEID. Every address is replaced by one of the lab's. The recorder may be nil.
func (c *Capture) Replay(ctx context.Context, testbed lab.Testbed, recorder *Recorder) (result ReplayResult, err error) {
	cluster, withFlows, err := connect(ctx, testbed)
	if err != nil {
		return result, err
	}
	defer cluster.Close()
	subscribers, owners := c.deriveSessions(withFlows)
	result = c.Summary()
	result.Sessions = len(subscribers)
	ids := make([]string, len(subscribers))
	defer func() { err = errors.Join(err, deleteSessions(cluster, ids)) }()
	if err := createSessions(
		ctx,
		cluster,
		len(subscribers),
		func(i int) *api.Session { return subscribers[i].session },
		func(i int, created *api.Session) {
			ids[i] = created.Id
			subscribers[i].session.UplinkTeid = created.UplinkTeid
		},
	); err != nil {
		return result, err
	}
	driver, err := testbed.OpenWire()
	if err != nil {
		return result, err
	}
	checker := newChecker(newEndpoint(driver))
	checker.endpoint.recorder = recorder
	for i := 0; i < len(c.packets) && ctx.Err() == nil; i++ {
		if owners[i] != nil {
			owners[i].sendUplinkAndDownlink(checker, c.packets[i])
			checker.awaitAtMost(maxInFlight / 4)
		}
	}
	checker.awaitAtMost(0)
	result.Tally = checker.tally()
	return result, errors.Join(ctx.Err(), driver.Close())
}

// deriveSessions describes a session for each UE address, with the outer family and the QFI of the
// UE's tunnel. It returns the UEs, and the UE of each of c.packets, or nil for a packet to skip.
// With withFlows, each session also lists its packets' flows.
func (c *Capture) deriveSessions(withFlows bool) (subscribers, owners []*replayUE) {
	byAddress := map[inet.Addr]*replayUE{}
	for i, original := range c.ueAddresses() {
		p := c.packets[i]
		s := byAddress[original]
		if s == nil {
			s = &replayUE{
				ue:  subscriberAddress(original.Family(), len(subscribers)),
				ran: baseStationAddress(p.tunnel.address.Family()),
			}
			s.session = &api.Session{Ue: []string{s.ue.String()}, Ran: s.ran.String(), DownlinkTeid: downlinkTEID(len(subscribers), 0)}
			byAddress[original] = s
			subscribers = append(subscribers, s)
		}
		s.session.Qfi = max(s.session.Qfi, uint32(p.header.QFI))
		if source, destination, hasPorts := p.ip.Ports(p.packet()); hasPorts && withFlows {
			protocol := protocolName(p.ip.Protocol)
			flow := flowText(protocol, serverAddress(p.ip.Family), source, destination)
			if known := slices.Contains(s.session.Flows, flow); !known && len(s.session.Flows) < apiconv.MaxFlows {
				s.session.Flows = append(s.session.Flows, flow)
			} else if !known {
				c.Skipped["more flows than a session may have"]++
				s = nil
			}
		}
		owners = append(owners, s)
	}
	return subscribers, owners
}

// protocolName returns the API's name for TCP or UDP, and otherwise "".
func protocolName(protocol uint8) string {
	switch protocol {
	case inet.ProtocolTCP:
		return "tcp"
	case inet.ProtocolUDP:
		return "udp"
	}
	return ""
}

// sendUplinkAndDownlink sends a recorded packet from the UE to the lab's server, and from the server
// to the UE. It tells the checker what to expect of each.
func (u *replayUE) sendUplinkAndDownlink(c *checker, p *userPacket) {
	server := serverAddress(p.ip.Family)
	gateway := clusterAddress(u.ran.Family())
	qfi := uint8(u.session.Qfi)
	expect := func(packet []byte, via egress) {
		packet = bytes.Clone(packet)
		setTTL(packet, p.ip.Family, arrivedTTL)
		tunnelHeaders := u.ran.Family().HeaderSize() + inet.UDPHeaderSize + gtpu.GPDUHeaderSize(qfi)
		clampMSS(packet, lab.MTU-tunnelHeaders-p.ip.Family.HeaderSize()-inet.TCPHeaderSize)
		c.expect(packet, via)
	}
	uplink, downlink := readdress(p, u.ue, server), readdress(p, server, u.ue)
	expect(uplink, egress{})
	c.sendInTunnel(u.ran, u.session.UplinkTeid, p.message[:p.header.Size], uplink)
	expect(downlink, egress{gateway: gateway, destination: u.ran, teid: u.session.DownlinkTeid, qfi: qfi, direction: gtpu.Downlink})
	c.endpoint.sendDownlink(p.ip.Family, downlink)
}

// checksumOffsets holds the checksum's offset for each protocol whose checksum covers the IP addresses.
var checksumOffsets = map[uint8]int{inet.ProtocolTCP: 16, inet.ProtocolUDP: 6, inet.ProtocolICMPv6: 2}

// readdress returns a copy of a user packet with new addresses, a fresh TTL, and corrected checksums.
func readdress(p *userPacket, source, destination inet.Addr) []byte {
	be, packet := binary.BigEndian, bytes.Clone(p.packet())
	if p.ip.Family == inet.V4 {
		be.PutUint64(packet[12:], uint64(source.Uint32())<<32|uint64(destination.Uint32())) // both addresses at once
		inet.SetIPv4Checksum(packet[:p.ip.HeaderLength])
	} else {
		source.Put6(packet[8:])
		destination.Put6(packet[24:])
	}
	setTTL(packet, p.ip.Family, sentTTL)
	field, covered := checksumOffsets[p.ip.Protocol]
	segment := p.ip.Payload(packet)
	if covered && p.ip.Fragment != inet.LaterFragment && len(segment) >= field+2 && be.Uint16(segment[field:]) != 0 {
		old, updated := inet.PseudoHeader(p.ip.Source, p.ip.Destination, 0, 0), inet.PseudoHeader(source, destination, 0, 0)
		inet.PatchChecksum(segment[field:], ^old.Checksum(), ^updated.Checksum())
	}
	return packet
}
