package failover

import (
	"slices"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/testbed/testseed"
)

const interval = 5 * time.Millisecond

// ring is a cluster of four nodes. Slot i is held by node i and by the next node.
type ring struct {
	detectors  [4]Detector
	conditions [4]Condition
	views      [4]View
	passes     func(from, to Node) bool // whether a heartbeat gets through
}

func newRing() *ring {
	r := &ring{passes: func(_, _ Node) bool { return true }}
	for node := range uint8(4) {
		r.conditions[node].CaughtUp = true
		r.conditions[node].Slots.Add(node)
		r.conditions[node].Slots.Add((node + 3) % 4)
	}
	r.run(20)
	return r
}

func (r *ring) tick(node Node, elapsed time.Duration) {
	layout := Layout{
		Self:     node,
		Members:  0b1111,
		Holders:  [][]Node{{0, 1}, {1, 2}, {2, 3}, {3, 0}},
		Interval: interval,
		Timeout:  5 * interval,
	}
	view, sent := r.detectors[node].Tick(elapsed, &layout, r.conditions[node])
	r.views[node] = view
	received, _ := ParseHeartbeat(sent.Append(nil))
	for peer := range (layout.Members &^ SetOf(node)).All() {
		if r.passes(node, peer) {
			r.detectors[peer].Receive(node, received)
		}
	}
}

func (r *ring) run(ticks int) {
	for i := range 4 * ticks {
		r.tick(Node(i%4), interval)
	}
}

func (r *ring) expect(t *testing.T, node Node, steer []Node, claims NodeSet) {
	t.Helper()
	if view := r.views[node]; !slices.Equal(view.Steer[:4], steer) || view.Claims != claims {
		t.Errorf("node %d steers to %v and claims %04b; want %v and %04b", node, view.Steer[:4], view.Claims, steer, claims)
	}
}

func TestTakeoverAndReturn(t *testing.T) {
	for name, fault := range map[string]func(*ring){
		"silent":    func(r *ring) { r.passes = func(from, to Node) bool { return from != 1 && to != 1 } },
		"deaf":      func(r *ring) { r.passes = func(_, to Node) bool { return to != 1 } },
		"mute":      func(r *ring) { r.passes = func(from, _ Node) bool { return from != 1 } },
		"withdrawn": func(r *ring) { r.conditions[1].Withdrawn = true },
		"starting":  func(r *ring) { r.conditions[1].CaughtUp = false },
		"behind":    func(r *ring) { r.conditions[3].Behind = SetOf(1) },
	} {
		t.Run(name, func(t *testing.T) {
			r, well := newRing(), newRing()
			fault(r)
			r.run(9)
			r.expect(t, 0, []Node{0, 2, 2, 3}, SetOf(0))
			r.expect(t, 2, []Node{0, 2, 2, 3}, SetOf(1, 2))
			if r.views[1].Claims != 0 {
				t.Errorf("the failed node claims %04b", r.views[1].Claims)
			}
			r.passes, r.conditions = well.passes, well.conditions
			r.run(4)
			for node := range uint8(4) {
				r.expect(t, node, []Node{0, 1, 2, 3}, SetOf(node))
			}
		})
	}
}

func TestOneBrokenPairMovesNoAddress(t *testing.T) {
	r := newRing()
	r.passes = func(from, to Node) bool { return from != 1 || to != 2 }
	r.run(9)
	r.expect(t, 0, []Node{0, 1, 2, 3}, SetOf(0))
	r.expect(t, 1, []Node{0, 1, 3, 3}, SetOf(1))
	r.expect(t, 2, []Node{0, 2, 2, 3}, SetOf(2))
}

func TestOtherFramesExcuseHeartbeatsForAWhileOnly(t *testing.T) {
	r := newRing()
	r.passes = func(from, _ Node) bool { return from != 1 }
	for tick := range int(2 * trafficVouchesFor / interval) {
		r.detectors[0].Heard(SetOf(1))
		r.tick(0, interval)
		if tick == 10 && !r.views[0].Uses.Has(1) {
			t.Fatal("a node whose packets arrive was given up at once")
		}
	}
	if r.views[0].Uses.Has(1) {
		t.Fatal("a node without heartbeats is still used")
	}
}

func TestOwnPauseIsNotHeldAgainstPeers(t *testing.T) {
	r := newRing()
	r.tick(0, time.Minute)
	r.tick(0, interval)
	r.expect(t, 0, []Node{0, 1, 2, 3}, SetOf(0))
}

func TestFalseAlarmAfterAStopSteersToTheLiveHolder(t *testing.T) {
	r := newRing()
	r.conditions[1].Withdrawn = true
	r.passes = func(from, _ Node) bool { return from != 2 }
	r.run(9)
	r.expect(t, 0, []Node{0, 2, 3, 3}, SetOf(0))
	r.passes = func(from, _ Node) bool { return from != 1 && from != 2 }
	r.run(int(fallbackPeriod/interval) + 1)
	r.expect(t, 0, []Node{0, Nobody, 3, 3}, SetOf(0))
}

func TestHoldersMakeBeforeTheyBreak(t *testing.T) {
	holders := []Node{1, 2}
	wanted := WantedHolders(1, 0, holders, SetOf(0, 2, 3), 0, true)
	for _, step := range []struct {
		ready NodeSet
		want  []Node
	}{{SetOf(2), []Node{1, 2, 3}}, {SetOf(2), []Node{1, 2, 3}}, {SetOf(2, 3), []Node{2, 3, 1}}, {SetOf(2, 3), []Node{2, 3}}} {
		holders = NextHolders(holders, wanted, step.ready)
		if !slices.Equal(holders, step.want) {
			t.Fatalf("got %v, want %v", holders, step.want)
		}
	}
}

func TestStandbysSpreadAndStayNear(t *testing.T) {
	for ordinal, want := range []Node{1, 2, 3, 1} {
		if got := WantedHolders(0, ordinal, nil, 0b1111, 0, true); !slices.Equal(got, []Node{0, want}) {
			t.Errorf("slot %d of node 0 is held by %v", ordinal, got)
		}
	}
	if got := WantedHolders(0, 0, nil, 0b1111, SetOf(0, 2), true); !slices.Equal(got, []Node{0, 2}) {
		t.Errorf("the standby is not in the region: %v", got)
	}
}

func TestShardsStayEvenAsNodesComeAndGo(t *testing.T) {
	random := testseed.Rand(t)
	for range 200 {
		shards := slices.Repeat([]Placement{{Leader: Nobody}}, 1+random.IntN(16))
		for range 10 {
			nodes := NodeSet(1 + random.IntN(255))
			shards = PlaceShards(shards, nodes)
			var replicas, leads nodeLoad
			for _, shard := range shards {
				if shard.Replicas&^nodes != 0 || shard.Replicas.Len() != min(Replicas, nodes.Len()) || !shard.Replicas.Has(shard.Leader) {
					t.Fatalf("%+v on %b", shard, nodes)
				}
				leads[shard.Leader]++
				for node := range shard.Replicas.All() {
					replicas[node]++
				}
			}
			for _, l := range []nodeLoad{replicas, leads} {
				if l[l.most(nodes)]-l[l.least(nodes)] > 1 {
					t.Fatalf("uneven on %b: replicas %v, leaders %v", nodes, replicas[:8], leads[:8])
				}
			}
			if !slices.Equal(PlaceShards(shards, nodes), shards) {
				t.Fatal("an even placement was changed")
			}
		}
	}
}

func FuzzParseHeartbeat(f *testing.F) {
	f.Add(Heartbeat{Serving: true, Hears: 1, Uses: 2, Claims: 3, Behind: 4, Slots: SlotSet{5, 6, 7, 8}}.Append(nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		heartbeat, _ := ParseHeartbeat(b)
		if again, ok := ParseHeartbeat(heartbeat.Append(nil)); !ok || again != heartbeat {
			t.Fatalf("%+v came back as %+v", heartbeat, again)
		}
	})
}
