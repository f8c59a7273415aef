package dataplane

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// newCapturingCluster has the usual session on node 1, another beside it, and a tap for the first on every node.
func newCapturingCluster(t testing.TB, adjust ...func(*testCluster)) (r *testCluster, taps []*capture) {
	r = newTestCluster(t, adjust...)
	rules := must(apiconv.FromAPI(&api.Session{Ue: []string{ue4, ue6}, Ran: ran4, UplinkTeid: uplinkTEID, DownlinkTeid: downlinkTEID}))
	r.install(1, rules)
	r.installAs(2, 1, must(apiconv.FromAPI(&api.Session{Ue: []string{"100.64.0.6"}, Ran: ran4, UplinkTeid: 70, DownlinkTeid: 90})))
	var compiler session.Compiler
	r.check(compiler.Compile(rules, &hasher))
	for _, n := range r.nodes {
		taps = append(taps, must(n.startCapture(compiler.CaptureFilter())))
	}
	return r, taps
}

// describeCaptured describes the frames as NODE, < for received or > for sent, LINK, and any drop.
func describeCaptured(r *testCluster, taps []*capture) string {
	var all []string
	for node, tap := range taps {
		frames, _ := tap.Take()
		for _, f := range frames {
			text := fmt.Sprint(node, map[bool]string{false: "<", true: ">"}[f.Sent], port.LinkNames[f.Link])
			if f.Dropped {
				text += ":" + f.Reason.String()
			}
			if packet := gopacket.NewPacket(f.Data, layers.LayerTypeEthernet, gopacket.Default); packet.ErrorLayer() != nil {
				r.Error(text, packet)
			}
			all = append(all, text)
		}
	}
	return strings.Join(all, " ")
}

func TestATapSeesOneSubscriber(t *testing.T) {
	const crossing = " 0>interconnect 1<interconnect"
	up := func(from string) []byte { return datagram{from: from, to: server4}.bytes() }
	othersUplink := gtpuPacket(ran4, layers.GTPv1U{MessageType: 255, TEID: 70}, up("100.64.0.6"))
	big := func(to string) []byte { return datagram{from: server4, to: to, payload: make([]byte, 1472)}.bytes() }
	for _, instances := range [][]uint16{nil, {100}} {
		r, taps := newCapturingCluster(t, func(r *testCluster) { r.config.Instances = instances })
		for name, c := range map[string]struct {
			link   port.ID
			packet []byte
			want   string
		}{
			"downlink":            {port.Core, datagram{from: server4, to: ue4}.bytes(), "0<core" + crossing + " 1>access"},
			"IPv6":                {port.Core, datagram{from: server6, to: ue6}.bytes(), "0<core" + crossing + " 1>access"},
			"in fragments":        {port.Core, big(ue4), "0<core" + crossing + " 1>access 1>access"},
			"uplink":              {port.Access, uplinkGPDU(ran6, up(ue4)), "0<access" + crossing + " 1>core"},
			"spoofed":             {port.Access, uplinkGPDU(ran4, up("100.64.0.6")), "0<access" + crossing + ":spoofed_source"},
			"another's downlink":  {port.Core, datagram{from: server4, to: "100.64.0.6"}.bytes(), ""},
			"another's fragments": {port.Core, big("100.64.0.6"), ""},
			"another's uplink":    {port.Access, othersUplink, ""},
		} {
			r.send(0, c.link, c.packet)
			r.advanceHeartbeats(1)
			if got := describeCaptured(r, taps); got != c.want {
				t.Errorf("%s, with instances %v: got %q, want %q", name, instances, got, c.want)
			}
		}
		r.nodes[0].devices[port.Core].Deliver(0, serialize(
			&layers.Ethernet{SrcMAC: hardwareAddr(routerMAC), DstMAC: hardwareAddr(nodeMAC(0, port.Core)), EthernetType: layers.EthernetTypeDot1Q},
			&layers.Dot1Q{VLANIdentifier: 100, Type: layers.EthernetTypeIPv4}, gopacket.Payload(datagram{from: server4, to: ue4}.bytes()),
		))
		if r.pollUntilIdle(); describeCaptured(r, taps) != "" {
			t.Error("the same address in another network was taken")
		}
		if crossed := r.nodes[0].totalCounters().Crossed; crossed[1] < 8 || crossed[1]+crossed[2] > 9 {
			t.Errorf("8 or 9 packets crossed beside the heartbeats, not %v", crossed[:3])
		}
	}
}

func TestAFullTapLosesOnlyItsCopies(t *testing.T) {
	r, taps := newCapturingCluster(t)
	packets := len(taps[1].rings[0].frames)
	for range packets {
		r.send(1, port.Core, datagram{from: server4, to: ue4}.bytes())
	}
	if frames, lost := taps[1].Take(); len(frames) != packets || int(lost) != packets || len(r.sent[port.Access]) != packets {
		t.Errorf("of %d packets, %d left; %d frames were kept and %d lost", packets, len(r.sent[port.Access]), len(frames), lost)
	}
	if r.send(1, port.Core, datagram{from: server4, to: ue4}.bytes()); describeCaptured(r, taps) != "1<core 1>access" {
		t.Error("the tap did not recover")
	}
	for range link.MaxCaptures - 1 {
		must(r.nodes[1].startCapture(&session.CaptureFilter{}))
	}
	if _, err := r.nodes[1].startCapture(&session.CaptureFilter{}); !errors.Is(err, ErrTooManyTaps) {
		t.Error(err)
	}
	for _, tap := range r.nodes[1].Taps() {
		tap.Close()
	}
	if r.nodes[1].taps.Load() != nil {
		t.Error("workers still look for taps")
	}
}

func FuzzSieve(f *testing.F) {
	r, taps := newCapturingCluster(f)
	r.send(0, port.Core, datagram{from: server4, to: ue4, payload: make([]byte, 1472)}.bytes())
	r.send(0, port.Access, uplinkGPDU(ran6, datagram{from: ue6, to: server6}.bytes()))
	for id, frames := range r.sent {
		for _, frame := range frames {
			f.Add(uint8(id), frame)
		}
	}
	f.Fuzz(func(t *testing.T, id uint8, frame []byte) {
		s, l := sieve{
			CaptureFilter: taps[0].footprint.Load(),
			cluster:       r.nodes[0].cluster.Load(),
		}, r.nodes[0].netifs[port.ID(id)%port.MaxLinks]
		frame = frame[:min(len(frame), port.MaxMTU)]
		buffer := append(slices.Clone(frame), 0)
		if s.keeps(l, port.PacketIn(buffer, 0, len(frame))) && l.id == port.Interconnect &&
			len(withoutCrossing(buffer)) < inet.EthernetSize+ipSize {
			t.Error("a frame without a packet was kept")
		}
	})
}
