package dataplane

import (
	"testing"

	"github.com/bricks/bricks/gpt/othello"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
)

func withGPTFilter(r *testCluster) { r.engine = othello.Engine{FilterBits: 14} }

func TestAFilterStopsStrangersWhereTheyEnter(t *testing.T) {
	r := newTestCluster(t, withGPTFilter)
	r.addAPISession(1)
	for ingress := range r.nodes {
		r.send(ingress, port.Core, datagram{from: server4, to: "100.64.9.9"}.bytes())
		r.send(ingress, port.Access, gpduWithQFI(uplinkTEID+1, 0, datagram{from: ue4, to: server4}.bytes()))
		if header := r.checkTunnel(r.takeOneFrame(port.Access), ran4); header.MessageType != 26 {
			t.Errorf("no Error Indication: %+v", header)
		}
	}
	r.expectDrops(map[link.Drop]uint64{link.DropUnknownSession: 6})
	if c := r.counters(); c.Events[link.EventFiltered] != 6 || c.Crossed != (link.Counters{}).Crossed {
		t.Errorf("%d were filtered, and these crossed: %v", c.Events[link.EventFiltered], c.Crossed[:3])
	}
	for ingress := range r.nodes {
		r.send(ingress, port.Core, datagram{from: server4, to: ue4}.bytes())
		r.takeOneFrame(port.Access)
	}
}
