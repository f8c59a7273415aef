package dataplane

import (
	"testing"

	"github.com/bricks/bricks/gpt/othello"
)

func withFilter(r *rig) { r.engine = othello.Engine{FilterBits: 14} }

func TestAFilterStopsStrangersWhereTheyEnter(t *testing.T) {
	r := newRig(t, withFilter)
	r.add(1)
	for ingress := range r.nodes {
		r.send(ingress, Core, datagram{from: server4, to: "100.64.9.9"}.bytes())
		r.send(ingress, Access, inFlow(uplinkTEID+1, 0, datagram{from: ue4, to: server4}.bytes()))
		if header := r.untunnel(r.one(Access), ran4); header.MessageType != 26 {
			t.Errorf("no Error Indication: %+v", header)
		}
	}
	r.expectDrops(map[Drop]uint64{DropUnknownSession: 6})
	if c := r.counters(); c.Events[EventFiltered] != 6 || c.Crossed != (Counters{}).Crossed {
		t.Errorf("%d were filtered, and these crossed: %v", c.Events[EventFiltered], c.Crossed[:3])
	}
	for ingress := range r.nodes {
		r.send(ingress, Core, datagram{from: server4, to: ue4}.bytes())
		r.one(Access)
	}
}
