package dataplane

import (
	"fmt"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/dataplane/capture"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// newCapturingCluster has the UE's session and another on node 1, and a capture of the first on every node.
func newCapturingCluster(t testing.TB, adjust ...func(*testCluster)) (tc *testCluster, captures []link.CaptureID) {
	tc = newTestCluster(t, adjust...)
	rules := must(apiconv.FromAPI(&api.Session{Ue: []string{ue4, ue6}, Ran: ran4, UplinkTeid: uplinkTEID, DownlinkTeid: downlinkTEID}))
	tc.install(1, rules)
	tc.installAs(2, 1, must(apiconv.FromAPI(&api.Session{Ue: []string{"100.64.0.6"}, Ran: ran4, UplinkTeid: 70, DownlinkTeid: 90})))
	var compiler session.Compiler
	tc.check(compiler.Compile(rules, &hasher))
	for _, n := range tc.nodes {
		started := link.Ask(n, link.StartCapture{Filter: *compiler.CaptureFilter()})
		tc.check(started.Refusal.Err())
		captures = append(captures, started.ID)
	}
	return tc, captures
}

// describeCaptured reads the captures, and describes each frame as NODE, < for received or
// > for sent, LINK, and any drop.
func describeCaptured(tc *testCluster, captures []link.CaptureID) string {
	var all []string
	for node, id := range captures {
		for _, f := range link.Ask(tc.nodes[node], link.ReadCapture{ID: id}).Frames {
			text := fmt.Sprint(node, map[bool]string{false: "<", true: ">"}[f.Sent], port.LinkNames[f.Link])
			if f.Dropped {
				text += ":" + f.Reason.String()
			}
			if packet := gopacket.NewPacket(f.Data, layers.LayerTypeEthernet, gopacket.Default); packet.ErrorLayer() != nil {
				tc.Error(text, packet)
			}
			all = append(all, text)
		}
	}
	return strings.Join(all, " ")
}

func TestACaptureSeesOneUE(t *testing.T) {
	const crossing = " 0>interconnect 1<interconnect"
	up := func(from string) []byte { return datagram{from: from, to: server4}.bytes() }
	othersUplink := gtpuPacket(ran4, layers.GTPv1U{MessageType: 255, TEID: 70}, up("100.64.0.6"))
	big := func(to string) []byte { return datagram{from: server4, to: to, payload: make([]byte, 1472)}.bytes() }
	for _, instances := range [][]uint16{nil, {100}} {
		tc, captures := newCapturingCluster(t, func(tc *testCluster) { tc.config.Instances = instances })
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
			tc.send(0, c.link, c.packet)
			tc.advanceHeartbeats(1)
			if got := describeCaptured(tc, captures); got != c.want {
				t.Errorf("%s, with instances %v: got %q, want %q", name, instances, got, c.want)
			}
		}
		tc.nodes[0].devices[port.Core].Deliver(0, instanceFrame(100, layers.EthernetTypeIPv4, datagram{from: server4, to: ue4}.bytes()))
		tc.pollUntilIdle()
		if describeCaptured(tc, captures) != "" {
			t.Error("the same address in another network was taken")
		}
		if crossed := tc.nodes[0].totalCounters().Crossed; crossed[1] < 8 || crossed[1]+crossed[2] > 9 {
			t.Errorf("8 or 9 packets crossed beside the heartbeats, not %v", crossed[:3])
		}
	}
}

func TestAFullCaptureLosesOnlyItsCopies(t *testing.T) {
	tc, captures := newCapturingCluster(t)
	n, down := tc.nodes[1], datagram{from: server4, to: ue4}.bytes()
	// Each packet is copied twice, so this is twice what the ring holds.
	packets := capture.RingBytes / (n.netifs[port.Interconnect].config.MTU + inet.EthernetSize + inet.VLANTagSize)
	for range packets {
		tc.send(1, port.Core, down)
	}
	got := link.Ask(n, link.ReadCapture{ID: captures[1]})
	if len(got.Frames) != packets || int(got.Lost) != packets || len(tc.sent[port.Access]) != packets {
		t.Errorf("of %d packets, %d left; %d frames were kept and %d lost", packets, len(tc.sent[port.Access]), len(got.Frames), got.Lost)
	}
	tc.send(1, port.Core, down)
	if describeCaptured(tc, captures) != "1<core 1>access" {
		t.Error("the capture did not recover")
	}
}

func TestCapturesAreLimitedAndCanBeStopped(t *testing.T) {
	n := newTestCluster(t).nodes[0]
	var captures []link.CaptureID
	for range link.MaxCaptures {
		captures = append(captures, link.Ask(n, link.StartCapture{}).ID)
	}
	if refusal := link.Ask(n, link.StartCapture{}).Refusal; refusal != link.RefusalOf(capture.ErrTooMany) {
		t.Errorf("one capture too many: %q", refusal)
	}
	for _, id := range captures {
		n.Tell(link.StopCapture{ID: id})
	}
	if n.captures.Running() != nil {
		t.Error("workers still look for captures")
	}
}
