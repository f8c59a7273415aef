package dataplane

import (
	"bytes"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

func TestFullSizeDownlinkLeavesInFragments(t *testing.T) {
	for _, ran := range []string{ran4, ran6} {
		tc := newTestCluster(t)
		tc.addAPISession(1, func(s *api.Session) { s.Ran = ran })
		down := datagram{from: server4, to: ue4, dontFragment: true, payload: bytes.Repeat([]byte{7}, 1472)}
		tc.send(0, port.Core, down.bytes())
		var joined []byte
		for _, frame := range tc.takeFrames(port.Access) {
			fragment := frame.Layer(gopacket.LayerTypeFragment)
			if fragment == nil || len(packetOf(frame)) > 1500 {
				t.Fatalf("%v", frame)
			}
			joined = append(joined, fragment.LayerContents()...)
		}
		gateway := map[string]string{ran4: gateway4, ran6: gateway6}[ran]
		message := serialize(
			&layers.GTPv1U{Version: 1, ProtocolType: 1, MessageType: 255, TEID: downlinkTEID},
			gopacket.Payload(down.forwarded()),
		)
		want := datagram{from: gateway, to: ran, transport: &layers.UDP{SrcPort: 2152, DstPort: 2152}, payload: message}.bytes()
		if !bytes.HasSuffix(want, joined) || len(joined) != 1516 {
			t.Errorf("the fragments to %s make % x", ran, joined)
		}
	}
}

func TestFragmentsAreReassembledWhereverTheyEnter(t *testing.T) {
	tc := newTestCluster(t)
	tc.addAPISession(1)
	up := datagram{from: ue4, to: server4, payload: bytes.Repeat([]byte{7}, 1472)}
	id := uint32(0)
	for _, ran := range []string{ran4, ran6} {
		for ingress := range 9 {
			for _, order := range [][2]int{{0, 1}, {1, 0}} {
				id++
				packet := uplinkGPDU(ran, up.bytes())
				if ran == ran4 {
					packet[5] = byte(id)
				}
				var fragments [][]byte
				for fragmenter := inet.NewFragmenter(packet, 1500, id); !fragmenter.Done(); {
					b := make([]byte, 1500)
					fragments = append(fragments, b[:fragmenter.Next(b)])
				}
				tc.send(ingress/3, port.Access, fragments[order[0]])
				tc.send(ingress%3, port.Access, fragments[order[1]])
				if got := packetOf(tc.takeOneFrame(port.Core)); !bytes.Equal(got, up.forwarded()) {
					t.Fatalf("by nodes %d and %d, in order %v: % x", ingress/3, ingress%3, order, got)
				}
			}
		}
	}
	tc.advanceHeartbeats(1)
	if c := tc.counters(); c.Forwarded[1][2] != 0 || c.Drops[link.DropReassembly] != 0 {
		t.Errorf("by hops %v, drops %v", c.Forwarded[1], tc.drops())
	}
}
