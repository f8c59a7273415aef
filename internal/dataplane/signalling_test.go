package dataplane

import (
	"bytes"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

func TestEchoIsAnsweredToItsPort(t *testing.T) {
	tc := newTestCluster(t)
	for _, ran := range []string{ran4, ran6} {
		tc.send(2, port.Access, gtpuPacket(ran, layers.GTPv1U{MessageType: 1, SequenceNumberFlag: true, SequenceNumber: 77}, []byte{14, 3}))
		frame := tc.takeOneFrame(port.Access)
		header := tc.checkTunnel(frame, ran)
		if header.MessageType != 2 || header.SequenceNumber != 77 || !bytes.Equal(header.Payload, []byte{14, 0}) ||
			frame.TransportLayer().(*layers.UDP).DstPort != 3333 {
			t.Errorf("%v", frame)
		}
	}
}

func TestErrorIndication(t *testing.T) {
	tc := newTestCluster(t)
	unknown := func(teid uint32) []byte {
		return gtpuPacket(ran4, layers.GTPv1U{MessageType: 255, TEID: teid}, datagram{from: ue4, to: server4}.bytes())
	}
	tc.send(1, port.Access, unknown(0x01020304))
	header := tc.checkTunnel(tc.takeOneFrame(port.Access), ran4)
	if header.MessageType != 26 || !bytes.Equal(header.Payload, []byte{16, 1, 2, 3, 4, 133, 0, 4, 198, 18, 0, 1}) {
		t.Errorf("%+v", header)
	}
	tc.send(1, port.Access, unknown(0))
	if len(tc.takeFrames(port.Access)) > 0 {
		t.Error("TEID 0 was answered")
	}

	flood := make([][]byte, port.MaxBurst)
	for i := range flood {
		flood[i] = tc.frameIP(0, port.Access, unknown(5))
	}
	tc.advanceHeartbeats(1)
	tc.takeFrames(port.Access)
	tc.nodes[0].devices[port.Access].Deliver(0, flood...)
	tc.pollUntilIdle()
	if len(tc.takeFrames(port.Access)) != int(errorBurst/errorInterval) {
		t.Error("a burst of unknown TEIDs was not limited")
	}

	tc.nodes[0].condition.Withdrawn = true
	tc.advanceHeartbeats(1)
	tc.takeFrames(port.Access)
	tc.send(0, port.Access, unknown(5))
	if len(tc.takeFrames(port.Access)) > 0 {
		t.Error("a node that does not serve sent one")
	}
}

func TestUnknownExtensionIsRefusedWithTheKnownOnes(t *testing.T) {
	tc := newTestCluster(t)
	unknown := []layers.GTPExtensionHeader{{Type: 0x83, Content: []byte{0, 0}}}
	tc.send(0, port.Access, gtpuPacket(ran4, layers.GTPv1U{MessageType: 255, TEID: 1, GTPExtensionHeaders: unknown}, nil))
	if header := tc.checkTunnel(tc.takeOneFrame(port.Access), ran4); header.MessageType != 31 {
		t.Errorf("%+v", header)
	}
}

func TestEveryNodeHearsOfErrorIndicationsAndEchoes(t *testing.T) {
	tc := newTestCluster(t)
	tc.install(2, open5GSSession())
	signal := func(message []byte) {
		packet := datagram{from: ran4, to: gateway4, transport: &layers.UDP{SrcPort: 2152, DstPort: 2152}, payload: message}
		tc.send(0, port.Access, packet.bytes())
	}
	signal(gtpu.AppendErrorIndication(nil, downlinkTEID, ip(ran4)))
	signal(gtpu.AppendEchoResponse(nil, 1))
	lost := session.Tunnel{Peer: inet.AddrFrom(ip(ran4)), TEID: downlinkTEID}
	for node := range tc.nodes {
		got := tc.takeNotices(node)
		want := []link.Notice{{Kind: link.ErrorIndicated, Tunnel: lost}, {Kind: link.EchoAnswered, Tunnel: session.Tunnel{Peer: lost.Peer}}}
		if !slices.Equal(got, want) {
			t.Errorf("node %d: %+v", node, got)
		}
	}
	tables := tc.nodes[2].tables
	owner, slot, _ := tables.FindSender(lost)
	if owner != (link.Owner{ID: 1, SEID: 4, Association: 3}) || slot != 2 ||
		!slices.Equal(tables.ListPaths(), []link.Path{{Peer: lost.Peer, Association: 3}}) {
		t.Errorf("sender %+v in slot %d; paths %v", owner, slot, tables.ListPaths())
	}
	tables.Remove(1)
	if _, _, found := tables.FindSender(lost); found || len(tables.ListPaths()) > 0 {
		t.Error("the tunnel outlives its session")
	}
}
