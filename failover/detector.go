package failover

import "time"

// lastResort is how long a silent holder still gets the packets of a slot that
// no serving node holds. A false alarm then loses nothing.
const lastResort = time.Second

const excusedFor = 100 * time.Millisecond

// Layout is the cluster as the meta group has it.
type Layout struct {
	Self    Node
	Members NodeSet
	Holders [][]Node // by slot

	// Heartbeats go out every Interval. A peer that is silent for Timeout is dead.
	Interval, Timeout time.Duration
}

// Condition is what a node knows of itself.
type Condition struct {
	// CaughtUp says that the node has a copy of every shard's tables.
	CaughtUp bool
	// Withdrawn says that the node wants no traffic, though it can still handle
	// what arrives: it is stopping or drained, or has lost a link.
	Withdrawn bool
	// Slots lists the slots of which the node has every entry.
	Slots SlotSet
	// Behind lists the nodes that the shards' leaders cannot reach.
	Behind NodeSet
}

// View is one node's verdict, by which its workers forward.
type View struct {
	// Current says that the node's tables can be trusted.
	Current bool
	// Behind says that the node had caught up, and is missing updates now.
	Behind bool
	// Alone says that the node reaches no peer, which is likelier its own fault than theirs.
	Alone bool
	// Hears lists the peers whose heartbeats arrive, whether or not they serve.
	Hears NodeSet
	// Uses lists the nodes that serve, this one included if it does.
	Uses NodeSet
	// Claims lists the nodes whose addresses this one answers for, itself included.
	Claims NodeSet
	// Covered says that a peer answers for this node's addresses.
	Covered bool
	// Steer gives each slot's node, or Nobody.
	Steer [MaxSlots]Node
}

// Detector turns heartbeats into a View. The zero value has heard nobody. It is
// not safe for concurrent use.
type Detector struct {
	age     time.Duration
	met     NodeSet
	last    [MaxNodes]Heartbeat
	silence [MaxNodes]time.Duration
	beatAt  [MaxNodes]time.Duration // by age
}

// Receive takes a peer's heartbeat.
func (d *Detector) Receive(from Node, heartbeat Heartbeat) {
	d.last[from], d.silence[from] = heartbeat, 0
	d.met, d.beatAt[from] = d.met|SetOf(from), d.age
}

// Heard takes other signs of life: a flood may crowd heartbeats out of a ring. They
// count for a while only, since the worker that sends heartbeats may hang alone.
func (d *Detector) Heard(from NodeSet) {
	for node := range from.All() {
		if d.age-d.beatAt[node] < excusedFor {
			d.silence[node] = 0
		}
	}
}

// Tick lets time pass, and returns the view and the heartbeat to send.
func (d *Detector) Tick(elapsed time.Duration, layout *Layout, own Condition) (View, Heartbeat) {
	// A long gap means that this node was not running, which is not its peers' fault.
	elapsed = min(elapsed, 2*layout.Interval)
	d.age += elapsed
	self := SetOf(layout.Self)
	var hears, linked, serving, recent, usedByPeers NodeSet
	var view View
	behind := own.Behind
	for peer := range (layout.Members &^ self).All() {
		last, silence := &d.last[peer], d.silence[peer]
		d.silence[peer] += elapsed
		if silence < lastResort {
			recent |= SetOf(peer)
		}
		if silence >= layout.Timeout || !d.met.Has(peer) {
			continue
		}
		hears |= SetOf(peer)
		if !own.Behind.Has(peer) { // a peer that is behind has stale news
			behind |= last.Behind & self
		}
		usedByPeers |= last.Uses &^ SetOf(peer)
		view.Covered = view.Covered || last.Claims.Has(layout.Self)
		if last.Hears.Has(layout.Self) {
			linked |= SetOf(peer)
			if last.Serving {
				serving |= SetOf(peer)
			}
		}
	}

	// Of two nodes, neither can tell who failed, but each holds every session.
	view.Alone = linked == 0 && layout.Members.Len() > 2
	view.Behind = own.CaughtUp && behind.Has(layout.Self)
	view.Current = own.CaughtUp && !view.Behind
	view.Hears, view.Uses = hears, serving&^behind
	// A node that has only just begun to listen would take its peers for dead.
	if view.Current && !view.Alone && !own.Withdrawn && d.age > 2*layout.Timeout {
		view.Uses |= self
		view.Claims = self
		for dead := range (layout.Members &^ view.Uses &^ usedByPeers).All() {
			if view.Uses.After(dead) == layout.Self {
				view.Claims |= SetOf(dead)
			}
		}
	}
	if !view.Current {
		own.Slots = SlotSet{}
	}
	d.last[layout.Self] = Heartbeat{Serving: !own.Withdrawn, Slots: own.Slots}
	d.steer(&view, layout, (recent|self)&^behind)
	return view, Heartbeat{
		Serving: view.Uses.Has(layout.Self),
		Hears:   hears,
		Uses:    view.Uses,
		Claims:  view.Claims &^ self,
		Behind:  own.Behind,
		Slots:   own.Slots,
	}
}

func (d *Detector) steer(view *View, layout *Layout, fallback NodeSet) {
	for slot := range view.Steer {
		// The GPT's answer for an unknown key may be a slot that does not exist.
		// The node's own FIB rejects that key as well as any other would.
		view.Steer[slot] = layout.Self
	}
	for slot, holders := range layout.Holders {
		if len(holders) == 0 {
			continue
		}
		view.Steer[slot] = d.choose(uint8(slot), holders, view.Uses, fallback)
	}
}

// choose returns the first holder that serves. If none does, it returns the one
// likeliest to be there after all: one that meant to serve, and was heard last.
func (d *Detector) choose(slot uint8, holders []Node, serving, fallback NodeSet) Node {
	best, leastDoubt := Nobody, 2*lastResort
	for _, node := range holders {
		if !d.last[node].Slots.Has(slot) {
			continue
		}
		if serving.Has(node) {
			return node
		}
		doubt := d.silence[node]
		if !d.last[node].Serving {
			doubt += lastResort
		}
		if fallback.Has(node) && doubt < leastDoubt {
			best, leastDoubt = node, doubt
		}
	}
	return best
}
