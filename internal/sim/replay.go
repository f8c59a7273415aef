package sim

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/lab"
	"github.com/bricks/bricks/internal/session"
)

// ReplayResult is what became of a capture.
type ReplayResult struct {
	Tally
	Frames      int       `json:"frames"`
	UserPackets int       `json:"user_packets"`
	Sessions    int       `json:"sessions"`
	Skipped     []Skipped `json:"skipped"`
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
	result := ReplayResult{Frames: c.Frames, UserPackets: len(c.packets), Skipped: []Skipped{}}
	for _, reason := range slices.Sorted(maps.Keys(c.Skipped)) {
		result.Skipped = append(result.Skipped, Skipped{reason, c.Skipped[reason]})
	}
	return result
}

// replayed is a subscriber of the capture, in the lab.
type replayed struct {
	ue, ran inet.Addr
	session *api.Session
}

// Replay sends each user packet through the cluster twice: the way it went, and
// with its addresses swapped, the other way. Uplink packets keep their GTP-U
// header, but for the TEID. Every address is replaced by one of the lab's.
func (c *Capture) Replay(ctx context.Context, testbed lab.Testbed) (result ReplayResult, err error) {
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
	r := &replay{endpoint: newEndpoint(driver), expected: map[string][]*replayed{}}
	for i := 0; i < len(c.packets) && ctx.Err() == nil; i++ {
		if owners[i] != nil {
			r.send(&c.packets[i], owners[i])
			r.awaitAtMost(window / 4)
		}
	}
	r.awaitAtMost(0)
	r.Lost = r.Sent - r.Delivered
	result.Tally = r.Tally
	return result, errors.Join(ctx.Err(), driver.Close())
}

// deriveSessions gives each subscriber address a session with the outer family
// and the QFI of its tunnel. It returns them, and each packet's or nil.
func (c *Capture) deriveSessions(withFlows bool) (subscribers, owners []*replayed) {
	byAddress := map[inet.Addr]*replayed{}
	for i, original := range c.subscribers() {
		p := &c.packets[i]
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
			if known := slices.Contains(s.session.Flows, flow); !known && len(s.session.Flows) < session.MaxFlows {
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

type replay struct {
	Tally
	endpoint *endpoint
	expected map[string][]*replayed // by the packet's bytes as it should arrive
	inFlight int
}

func (r *replay) send(p *userPacket, s *replayed) {
	server, qfi := serverAddress(p.ip.Family), uint8(s.session.Qfi)
	expect := func(packet []byte) {
		packet = bytes.Clone(packet)
		setTTL(packet, p.ip.Family, arrivedTTL)
		if segment := p.ip.Payload(packet); p.ip.Protocol == inet.ProtocolTCP && p.ip.Fragment == inet.Whole && inet.IsSYN(segment) {
			headers := s.ran.Family().HeaderSize() + inet.UDPHeaderSize + gtpu.GPDUHeaderSize(
				qfi,
			) + p.ip.Family.HeaderSize() + inet.TCPHeaderSize
			inet.ClampMSS(segment, uint16(lab.MTU-headers))
		}
		r.expected[string(packet)] = append(r.expected[string(packet)], s)
		r.Sent++
		r.inFlight++
	}
	uplink, downlink := readdress(p, s.ue, server), readdress(p, server, s.ue)
	expect(uplink)
	r.endpoint.sendUplink(s.ran, uint16(20000+r.Sent%40000), len(p.message), func(message []byte) {
		copy(message[copy(message, p.message[:p.header.Size]):], uplink)
		binary.BigEndian.PutUint32(message[4:], s.session.UplinkTeid)
	})
	expect(downlink)
	r.endpoint.sendDownlink(p.ip.Family, downlink)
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
	if segment := p.ip.Payload(
		packet,
	); covered && p.ip.Fragment != inet.LaterFragment && len(segment) >= field+2 &&
		be.Uint16(segment[field:]) != 0 {
		old, updated := inet.PseudoHeader(p.ip.Source, p.ip.Destination, 0, 0), inet.PseudoHeader(source, destination, 0, 0)
		inet.PatchChecksum(segment[field:], ^old.Checksum(), ^updated.Checksum())
	}
	return packet
}

// awaitAtMost receives until few enough packets are in flight, or the rest seem lost.
func (r *replay) awaitAtMost(limit int) {
	if r.inFlight <= limit {
		return
	}
	r.endpoint.flush()
	for heard := time.Now(); r.inFlight > limit/2; {
		switch {
		case r.endpoint.poll(simulatorMAC, r.check) > 0:
			heard = time.Now()
		case time.Since(heard) > 2*lostAfter:
			r.inFlight = 0
		default:
			r.endpoint.queue.Wait(time.Millisecond)
		}
	}
}

func (r *replay) check(a *arrival) {
	waiting := r.expected[string(a.packet)]
	if len(waiting) == 0 {
		r.Wrong++
		return
	}
	s, isDownlink := waiting[0], false
	if ip := (inet.IP{}); ip.Parse(a.packet) {
		isDownlink = ip.Destination == s.ue
	}
	if r.expected[string(a.packet)] = waiting[1:]; len(waiting) == 1 {
		delete(r.expected, string(a.packet))
	}
	r.inFlight--
	if a.tunnelled != isDownlink || isDownlink && !a.inTunnel(s.ran, s.session.DownlinkTeid, uint8(s.session.Qfi)) {
		r.Wrong++
	} else {
		r.Delivered++
	}
}
