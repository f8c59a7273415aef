package capture

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

const uplinkTEID, downlinkTEID = 7, 9

var (
	ue, ue6, otherUE = addr("100.64.0.5"), addr("2001:db8:100:5::1"), addr("100.64.0.6")
	server, server6  = addr("203.0.113.2"), addr("2001:db8:2::2")
	upf, upf6        = addr("198.18.0.1"), addr("2001:db8::1")
	baseStation      = addr("198.18.1.2")
	network          = Network{GTPU: [2]inet.Addr{upf, upf6}}
	ueFilter         = &session.CaptureFilter{
		Prefixes: []inet.Prefix{
			inet.PrefixFrom(netip.PrefixFrom(ue.Netip(), 32)), inet.PrefixFrom(netip.MustParsePrefix("2001:db8:100:5::/64")),
		},
		Instances: []uint16{0},
		TEIDs:     []uint32{uplinkTEID},
		Tunnels:   []session.Tunnel{{Peer: baseStation, TEID: downlinkTEID}},
	}
)

func addr(text string) inet.Addr { return inet.AddrFrom(netip.MustParseAddr(text)) }

func udpPacket(from, to inet.Addr, udpPort uint16, payload []byte) []byte {
	packet := append(make([]byte, to.Family().HeaderSize()+inet.UDPHeaderSize), payload...)
	inet.PutUDP(packet[to.Family().HeaderSize():], udpPort, udpPort)
	inet.PutIP(packet, from, to, inet.ProtocolUDP, 1)
	return packet
}

func userPacket(from, to inet.Addr) []byte { return udpPacket(from, to, 5000, nil) }

func gpdu(from, to inet.Addr, teid uint32, inner []byte) []byte {
	message := append(make([]byte, gtpu.GPDUHeaderSize(0)), inner...)
	gtpu.PutGPDU(message, teid, 0, gtpu.Downlink)
	return udpPacket(from, to, gtpu.Port, message)
}

// betweenNodes wraps a packet for the interconnect.
func betweenNodes(kind interconnect.Kind, inner []byte) []byte {
	payload := append(make([]byte, interconnect.HeaderSize), inner...)
	(&interconnect.Header{Kind: kind, Hops: 1}).Put(payload)
	return udpPacket(addr("198.18.30.11"), addr("198.18.30.12"), interconnect.Port, payload)
}

func frameOf(vlan uint16, packet []byte) port.Packet {
	ethernet := inet.Ethernet{VLAN: vlan, Type: inet.EtherTypeIPv4}
	if packet[0]>>4 == 6 {
		ethernet.Type = inet.EtherTypeIPv6
	}
	const spare = 1600 // a driver's buffer is longer than its frame
	buffer := slices.Concat(make([]byte, port.Headroom+ethernet.Size()), packet, make([]byte, spare))
	ethernet.Put(buffer[port.Headroom:][:ethernet.Size()])
	return port.PacketIn(buffer, port.Headroom, ethernet.Size()+len(packet))
}

func fragmentsOf(packet []byte) (fragments [][]byte) {
	for fragmenter := inet.NewFragmenter(packet, 1500, 1); !fragmenter.Done(); {
		fragment := make([]byte, 1500)
		fragments = append(fragments, fragment[:fragmenter.Next(fragment)])
	}
	return fragments
}

// matchCases says whether ueFilter matches each packet, without and with further network instances.
var matchCases = map[string]struct {
	link                    port.ID
	vlan                    uint16
	packet                  []byte
	want, wantWithInstances bool
}{
	"downlink":           {port.Core, 0, userPacket(server, ue), true, true},
	"another UE":         {port.Core, 0, userPacket(server, otherUE), false, false},
	"another instance":   {port.Core, 100, userPacket(server, ue), false, false},
	"spoofed uplink":     {port.Access, 0, gpdu(baseStation, upf, uplinkTEID, userPacket(otherUE, server)), true, true},
	"wrong TEID":         {port.Access, 0, gpdu(baseStation, upf, 70, userPacket(ue, server)), true, false},
	"IPv6 tunnel":        {port.Access, 0, gpdu(server6, upf6, uplinkTEID, userPacket(ue6, server6)), true, true},
	"not IP, own tunnel": {port.Access, 0, gpdu(upf, baseStation, downlinkTEID, []byte("text")), true, true},
	"not IP, in another": {port.Access, 0, gpdu(upf, baseStation, 90, []byte("text")), false, false},
	"crossing downlink":  {port.Interconnect, 0, betweenNodes(interconnect.Downlink, userPacket(server6, ue6)), true, true},
	"crossing uplink":    {port.Interconnect, 0, betweenNodes(interconnect.Uplink, gpdu(baseStation, upf, uplinkTEID, nil)), true, true},
	"heartbeat":          {port.Interconnect, 0, betweenNodes(interconnect.Heartbeat, userPacket(server, ue)), false, false},
}

func TestMatch(t *testing.T) {
	for name, c := range matchCases {
		for hasInstances, want := range map[bool]bool{false: c.want, true: c.wantWithInstances} {
			m := matcher{filter: ueFilter, network: &Network{GTPU: network.GTPU, HasInstances: hasInstances}}
			if got := m.match(c.link, frameOf(c.vlan, c.packet)); got != want {
				t.Errorf("%s, with instances %v: got %v", name, hasInstances, got)
			}
		}
	}
}

// fullSizeDownlink is a G-PDU that needs two fragments.
var fullSizeDownlink = gpdu(upf, baseStation, downlinkTEID, udpPacket(server, ue, 5000, make([]byte, 1472)))

func TestLaterFragmentsMatchOnlyAfterTheFirst(t *testing.T) {
	m, fragments := matcher{filter: ueFilter, network: &network}, fragmentsOf(fullSizeDownlink)
	var got []bool
	for _, i := range []int{1, 0, 1} {
		got = append(got, m.match(port.Access, frameOf(0, fragments[i])))
	}
	if !slices.Equal(got, []bool{false, true, true}) {
		t.Errorf("got %v", got)
	}
}

// fakeQueue is a driver's queue on which some frames are always waiting.
type fakeQueue struct {
	port.Queue
	waiting []port.Packet
}

func (q fakeQueue) Receive(_ port.ID, packets []port.Packet) int { return copy(packets, q.waiting) }

func TestFramesArePublishedWithTheirFateAfterThePoll(t *testing.T) {
	var set Set
	c, err := set.Start(ueFilter, 1, RingBytes/2) // so the ring holds two frames
	if err != nil {
		t.Fatal(err)
	}
	inner := userPacket(server6, ue6)
	var driver fakeQueue
	for range 3 {
		driver.waiting = append(driver.waiting, frameOf(0, betweenNodes(interconnect.Downlink, inner)))
	}
	var q Queue
	q.Attach(driver, 0, &network, set.Running())
	q.Receive(port.Interconnect, make([]port.Packet, port.MaxBurst))
	q.MarkDropped(driver.waiting[1].Stripped(inet.EthernetSize), link.DropPoliced)
	if frames, lost := c.Read(); len(frames) != 0 || lost != 1 {
		t.Errorf("during the poll: %d frames, and %d lost", len(frames), lost)
	}
	q.Detach()
	frames, _ := c.Read()
	if len(frames) != 2 || frames[0].Dropped || !frames[1].Dropped || frames[1].Reason != link.DropPoliced || q.Attached() {
		t.Fatalf("after the poll: %+v", frames)
	}
	if want := frameOf(0, inner).Bytes(); !bytes.Equal(frames[0].Data, want) {
		t.Errorf("got % x\nwant % x", frames[0].Data, want)
	}
}

func TestASetIsLimitedAndEndsEmpty(t *testing.T) {
	var set Set
	for range link.MaxCaptures {
		if c, err := set.Start(ueFilter, 1, port.MaxMTU); err != nil || set.Find(c.ID) != c {
			t.Fatalf("the capture is not running: %v", err)
		}
	}
	if _, err := set.Start(ueFilter, 1, port.MaxMTU); !errors.Is(err, ErrTooMany) {
		t.Errorf("got %v, want %v", err, ErrTooMany)
	}
	for _, c := range set.Running() {
		set.Stop(c.ID)
	}
	if set.Running() != nil {
		t.Error("workers would still attach a Queue")
	}
}

// No frame may make the matcher panic, and one that matches on the interconnect must carry a packet.
func FuzzMatch(f *testing.F) {
	for _, c := range matchCases {
		f.Add(uint8(c.link), frameOf(c.vlan, c.packet).Bytes())
	}
	for _, fragment := range fragmentsOf(fullSizeDownlink) {
		f.Add(uint8(port.Access), frameOf(0, fragment).Bytes())
	}
	f.Fuzz(func(t *testing.T, linkNumber uint8, frame []byte) {
		m, id := matcher{filter: ueFilter, network: &network}, port.ID(linkNumber)%port.MaxLinks
		frame = frame[:min(len(frame), port.MaxMTU)]
		buffer := append(slices.Clone(frame), 0)
		matched := m.match(id, port.PacketIn(buffer, 0, len(frame)))
		if matched && id == port.Interconnect && len(stripInterconnectHeaders(buffer)) < inet.EthernetSize+inet.IPv4HeaderSize {
			t.Error("a frame without a packet matched")
		}
	})
}
