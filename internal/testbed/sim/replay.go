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

// ReplayResult is what became of a capture.
type ReplayResult struct {
	Tally
	Frames      int       `json:"frames"`
	UserPackets int       `json:"user_packets"`
	Sessions    int       `json:"sessions"`
	Skipped     []Skipped `json:"skipped"`
	// PFCP is nil unless a conversation was played.
	PFCP *Played `json:"pfcp,omitempty"`
}

// Skipped counts the frames that were not replayed for one reason.
type Skipped struct {
	Reason  string `json:"reason"`
	Packets int    `json:"packets"`
}

// Empty reports whether there is nothing to replay.
func (c *Capture) Empty() bool { return len(c.packets) == 0 }

// Summary is the result before anything is sent.
func (c *Capture) Summary() ReplayResult {
	return ReplayResult{Frames: c.Frames, UserPackets: len(c.packets), Skipped: listSkipped(c.Skipped)}
}

func listSkipped(counts map[string]int) []Skipped {
	list := []Skipped{}
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		list = append(list, Skipped{reason, counts[reason]})
	}
	return list
}

// replayed is a subscriber of the capture, in the lab.
type replayed struct {
	ue, ran inet.Addr
	session *api.Session
}

// Replay sends each user packet through the cluster twice: the way it went, and
// with its addresses swapped, the other way. Uplink packets keep their GTP-U
// header, but for the TEID. Every address is replaced by one of the lab's. The
// recorder may be nil.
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
			ids[i], subscribers[i].session.UplinkTeid = created.Id, created.UplinkTeid
		},
	); err != nil {
		return result, err
	}
	driver, err := testbed.OpenWire()
	if err != nil {
		return result, err
	}
	r := newChecker(newEndpoint(driver))
	r.endpoint.recorder = recorder
	for i := 0; i < len(c.packets) && ctx.Err() == nil; i++ {
		if owners[i] != nil {
			owners[i].sendBothWays(r, c.packets[i])
			r.awaitAtMost(window / 4)
		}
	}
	r.awaitAtMost(0)
	result.Tally = r.tally()
	return result, errors.Join(ctx.Err(), driver.Close())
}

// deriveSessions gives each subscriber address a session with the outer family
// and the QFI of its tunnel. It returns them, and each packet's or nil.
func (c *Capture) deriveSessions(withFlows bool) (subscribers, owners []*replayed) {
	byAddress := map[inet.Addr]*replayed{}
	for i, original := range c.subscribers() {
		p := c.packets[i]
		s := byAddress[original]
		if s == nil {
			s = &replayed{
				ue:  subscriberAddress(original.Family(), len(subscribers)),
				ran: inet.AddrFrom(lab.SimRAN[2*p.tunnel.endpoint.Family()]),
			}
			s.session = &api.Session{Ue: []string{s.ue.String()}, Ran: s.ran.String(), DownlinkTeid: downlinkTEID(len(subscribers), 0)}
			byAddress[original], subscribers = s, append(subscribers, s)
		}
		s.session.Qfi = max(s.session.Qfi, uint32(p.header.QFI))
		if source, destination, hasPorts := p.ip.Ports(p.packet()); hasPorts && withFlows {
			protocol := map[uint8]string{inet.ProtocolTCP: "tcp", inet.ProtocolUDP: "udp"}[p.ip.Protocol]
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

func (s *replayed) sendBothWays(c *checker, p *userPacket) {
	server, gateway, qfi := serverAddress(p.ip.Family), clusterAddress(s.ran.Family()), uint8(s.session.Qfi)
	expect := func(packet []byte, by outlet) {
		packet = bytes.Clone(packet)
		setTTL(packet, p.ip.Family, arrivedTTL)
		tunnelHeaders := s.ran.Family().HeaderSize() + inet.UDPHeaderSize + gtpu.GPDUHeaderSize(qfi)
		clampMSS(packet, lab.MTU-tunnelHeaders-p.ip.Family.HeaderSize()-inet.TCPHeaderSize)
		c.expect(packet, by)
	}
	uplink, downlink := readdress(p, s.ue, server), readdress(p, server, s.ue)
	expect(uplink, outlet{})
	c.sendInTunnel(s.ran, s.session.UplinkTeid, p.message[:p.header.Size], uplink)
	expect(downlink, outlet{gateway, s.ran, s.session.DownlinkTeid, qfi, gtpu.Downlink})
	c.endpoint.sendDownlink(p.ip.Family, downlink)
}

// readdress returns a copy with new addresses, and checksums corrected for them.
func readdress(p *userPacket, source, destination inet.Addr) []byte {
	be, packet := binary.BigEndian, bytes.Clone(p.packet())
	if p.ip.Family == inet.V4 {
		be.PutUint64(packet[12:], uint64(source.Uint32())<<32|uint64(destination.Uint32()))
		inet.SealIPv4(packet[:p.ip.HeaderLength])
	} else {
		source.Put6(packet[8:])
		destination.Put6(packet[24:])
	}
	setTTL(packet, p.ip.Family, sentTTL)
	field, covered := map[uint8]int{inet.ProtocolTCP: 16, inet.ProtocolUDP: 6, inet.ProtocolICMPv6: 2}[p.ip.Protocol]
	segment := p.ip.Payload(packet)
	if covered && p.ip.Fragment != inet.LaterFragment && len(segment) >= field+2 && be.Uint16(segment[field:]) != 0 {
		old, updated := inet.PseudoHeader(p.ip.Source, p.ip.Destination, 0, 0), inet.PseudoHeader(source, destination, 0, 0)
		inet.PatchChecksum(segment[field:], ^old.Checksum(), ^updated.Checksum())
	}
	return packet
}
