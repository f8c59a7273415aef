package dataplane

import (
	"bytes"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/neighbor"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

func TestANodeWhoseGatewayIsSilentSendsNoProbe(t *testing.T) {
	n := newTestCluster(t).nodes[0]
	probes := func(backend string) bool {
		return n.probeTCP(t.Context(), link.Endpoint{Address: inet.AddrFrom(ip(backend)), Port: 80}) == nil
	}
	for round, want := range []bool{true, true, false} {
		if probes(server4) != want || !probes("198.18.20.99") {
			t.Errorf("round %d: want %v through the gateway, and a probe on the link", round, want)
		}
		n.worker.now += neighbor.RetryInterval
		n.worker.refreshNeighbors(n.netifs[port.Core])
	}
}

func TestAProbeIsHalfAHandshake(t *testing.T) {
	tc := newTestCluster(t)
	endpoint, self := link.Endpoint{Address: inet.AddrFrom(ip(server4)), Port: 80}, linkAddress(port.Core, 11, inet.V4).String()
	tc.check(tc.nodes[0].probeTCP(t.Context(), endpoint))
	tc.pollUntilIdle()
	syn := tc.takeOneFrame(port.Core).TransportLayer().(*layers.TCP)
	for _, answer := range []layers.TCP{
		{RST: true, ACK: true, Ack: syn.Seq + 1}, {SYN: true, ACK: true}, {SYN: true, ACK: true, Ack: syn.Seq + 1},
	} {
		answer.SrcPort, answer.DstPort = syn.DstPort, syn.SrcPort
		tc.send(0, port.Core, datagram{from: server4, to: self, transport: &answer}.bytes())
	}
	reset := datagram{
		from:      self,
		to:        server4,
		transport: &layers.TCP{SrcPort: probeSourcePort, DstPort: 80, RST: true, Seq: syn.Seq + 1, Window: 0xff00},
	}
	if !bytes.Equal(packetOf(tc.takeOneFrame(port.Core))[20:], reset.bytes()[20:]) ||
		!slices.Equal(link.Ask(tc.nodes[0], link.TakeTCPAnswers{}), []link.Endpoint{endpoint}) {
		t.Error("the one good answer was not reset and reported")
	}
}
