package sim

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

func address(text string) inet.Addr { return inet.AddrFrom(netip.MustParseAddr(text)) }

func tunnelAt(text string, teid uint32) smf.Tunnel {
	return smf.TunnelAt(netip.MustParseAddr(text), teid)
}

// silentSMF returns an SMF that has a socket, but sends nothing.
func silentSMF(t testing.TB) *replaySMF {
	socket, err := inet.Listen(netip.MustParseAddrPort("127.0.0.1:0"), nil)
	if err != nil {
		t.Fatal(err)
	}
	from := &replaySMF{client: smf.New(socket, smf.Options{}), sessions: map[uint64]*modelSession{}, bySEID: map[uint64]*modelSession{}}
	t.Cleanup(func() { _ = from.client.Close() })
	return from
}

// establishment returns the request for an Open5GS session, at addresses that are not the lab's.
func establishment(from *replaySMF, gateway string) []byte {
	return smf.Marshal(message.MsgTypeSessionEstablishmentRequest, 0, 1, from.client.Establishment(&smf.Session{
		SEID: 1, IPv4: netip.MustParseAddr("10.45.0.2"), QFI: 5, Uplink: tunnelAt(gateway, 1), Advertisements: tunnelAt(gateway, 2),
		Downlink: tunnelAt("192.0.2.100", 1), Solicitations: tunnelAt("192.0.2.101", 1),
	}))
}

// establish takes a recorded request into the model, as if the cluster had accepted it.
func (p *pfcpReplay) establish(t testing.TB, from *replaySMF, datagram []byte) (translated []byte, s *modelSession) {
	recorded, _ := smf.Parse(datagram)
	(&pfcpCapture{gateways: p.addresses.gateways}).learnGateways(recorded.Elements)
	request, err := smf.Parse(p.addresses.translate(from, recorded))
	if err != nil {
		t.Fatal(err)
	}
	s = from.addSession(1, 1)
	s.apply(request, &smf.Message{})
	p.model.register(s)
	return request.Raw, s
}

// testReplay returns the replay of an empty capture, with no testbed.
func testReplay() *pfcpReplay { return (&Capture{pfcpCapture: newPFCPCapture()}).newPFCPReplay() }

// packetBetween returns a minimal IP packet that arrives with a TEID or, if that is 0, from the core network.
func packetBetween(source, destination inet.Addr, protocol uint8, teid uint32) modelPacket {
	pkt := modelPacket{packet: make([]byte, minSize), teid: teid}
	inet.PutIP(pkt.packet, source, destination, protocol, 0)
	pkt.ip.Parse(pkt.packet)
	return pkt
}

func TestRecordedGatewaysAreKeptApartAndOutOfTheLab(t *testing.T) {
	p := testReplay()
	for _, gateway := range []string{"192.0.2.1", "192.0.2.2"} {
		from := silentSMF(t)
		translated, _ := p.establish(t, from, establishment(from, gateway))
		if bytes.Contains(translated, []byte{192, 0, 2}) || bytes.Contains(translated, []byte{10, 45, 0, 2}) {
			t.Errorf("a recorded address is left in %x", translated)
		}
	}
	if len(p.model.byTEID) != 4 || len(p.model.byAddress) != 2 {
		t.Errorf("%d tunnels and %d subscribers", len(p.model.byTEID), len(p.model.byAddress))
	}
}

func TestTheModelFollowsTheRules(t *testing.T) {
	p, from := testReplay(), silentSMF(t)
	_, s := p.establish(t, from, establishment(from, "192.0.2.1"))
	ue, server, uplink := s.addresses()[0], serverAddress(inet.V4), p.addresses.teids[tunnel{address("192.0.2.1"), 1}]
	to := func(recorded string, qfi uint8) egress {
		end := splitByAddress(p.addresses.mapTunnel(tunnelAt(recorded, 1)))[0]
		return egress{clusterAddress(inet.V4), end.address, end.teid, qfi, gtpu.Downlink}
	}
	downlink := packetBetween(server, ue, inet.ProtocolUDP, 0)
	for name, c := range map[string]struct {
		modelPacket
		leaves bool
		egress egress
	}{
		"downlink":     {downlink, true, to("192.0.2.100", 5)},
		"uplink":       {packetBetween(ue, server, inet.ProtocolUDP, uplink), true, egress{}},
		"solicitation": {packetBetween(address("fe80::2"), address("ff02::2"), inet.ProtocolICMPv6, uplink), true, to("192.0.2.101", 0)},
		"spoofed":      {packetBetween(server, server, inet.ProtocolUDP, uplink), false, egress{}},
		"no tunnel":    {packetBetween(ue, server, inet.ProtocolUDP, 99), false, egress{}},
	} {
		if got := p.model.trace(c.modelPacket); got.leaves != c.leaves || got.egress != c.egress {
			t.Errorf("%s: %+v", name, got)
		}
	}
	idle := smf.Encode(ie.NewUpdateFAR(ie.NewFARID(smf.DownlinkFAR), ie.NewApplyAction(smf.Buffer|smf.Notify)))
	s.apply(&smf.Message{Elements: idle}, &smf.Message{})
	if got := p.model.trace(downlink); got.bufferedBy != s || !got.notifies {
		t.Errorf("idle: %+v", got)
	}
}

func TestFilters(t *testing.T) {
	f := flow{inet.ProtocolUDP, flowEnd{address("192.0.2.7"), 53}, flowEnd{address("10.0.0.1"), 4000}}
	for description, want := range map[string]bool{
		"permit out ip from any to assigned":                      true,
		"permit out udp from 192.0.2.0/24 53 to assigned":         true,
		"permit out 17 from 192.0.2.7 to any 80,3000-4000":        true,
		"permit out tcp from any to assigned":                     false,
		"permit out ip from 192.0.3.0/24 to assigned":             false,
		"permit out ip from any 4000 to assigned 53":              false,
		"permit out 58 from ff02::2/128 to assigned":              false,
		"permit out ip from any to":                               false,
		"permit out ip from any to assigned 4000 and other words": false,
		"": false,
	} {
		if f.matches(description) != want {
			t.Errorf("%q: want %v", description, want)
		}
	}
}

func TestWrongUsageIsCaught(t *testing.T) {
	for name, c := range map[string]struct{ uplink, downlink, over, under uint64 }{
		"as delivered": {100, 150, 0, 0},
		"as sent":      {100, 200, 0, 0},
		"too much":     {100, 201, 1, 0},
		"swapped":      {200, 100, 1, 0},
		"too little":   {100, 149, 0, 1},
	} {
		totals := usageTotals{reported: make([]smf.Volume, 1)}
		totals.add(&smf.Message{SEID: uint64(downlinkTEID(0, 3)), Elements: smf.Encode(
			ie.NewUsageReportWithinSessionDeletionResponse(
				ie.NewVolumeMeasurement(7, c.uplink+c.downlink, c.uplink, c.downlink, 0, 0, 0),
			),
		)})
		usage := totals.compare([]subscriber{{sentBytes: [2]uint64{200, 100}, deliveredBytes: [2]uint64{150, 100}}})
		if usage.Overcounted != c.over || usage.Undercounted != c.under {
			t.Errorf("%s: %+v", name, usage)
		}
	}
}

func FuzzRecordedRequest(f *testing.F) {
	from := silentSMF(f)
	f.Add(establishment(from, "192.0.2.1"))
	f.Add(establishment(from, "2001:db8:ffff::1"))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		if _, err := smf.Parse(datagram); err != nil || len(datagram) > lab.MTU {
			return
		}
		p := testReplay()
		_, s := p.establish(t, from, datagram)
		for _, far := range s.fars {
			if end, ok := far.outerTunnel(); ok && !slices.Contains(slices.Concat(lab.SimRAN, lab.GTPU), end.address.Netip()) {
				t.Errorf("the cluster would send to %v", end.address)
			}
		}
		for _, ue := range p.model.ueAddresses(s) {
			for _, pdr := range s.pdrs {
				p.model.trace(packetBetween(ue, ue, inet.ProtocolUDP, pdr.tunnel().TEID))
			}
		}
	})
}
