package failover

import "time"

// fallbackPeriod is how long a silent node still gets the packets for which no serving node has FIB entries. If the
// silence was a false alarm, nothing is lost.
const fallbackPeriod = time.Second

// trafficVouchesFor is how long after a peer's last heartbeat its other frames still count as signs of life.
const trafficVouchesFor = 100 * time.Millisecond

// Layout is the cluster's configuration, as agreed in the meta group (the raft group of all nodes).
type Layout struct {
	Self    Node
	Members NodeSet
	// Holders lists the holders of each slot (a group of sessions that fail over together): the
	// nodes that have its FIB entries, in order of preference.
	Holders [][]Node

	// Heartbeats go out every Interval. A peer that is silent for Timeout is dead.
	Interval, Timeout time.Duration
}

// Condition is the state of the local node, which the caller passes to Detector.Tick.
type Condition struct {
	// CaughtUp says that the node has filled its tables from every shard (each part of the RIB).
	CaughtUp bool
	// Withdrawn says that the node wants no traffic, though it can still handle
	// what arrives: it is stopping or drained, or has lost a link.
	Withdrawn bool
	// Slots lists the slots for which the node has every FIB entry.
	Slots SlotSet
	// Behind lists the nodes that the shards' leaders cannot reach.
	Behind NodeSet
}

// View is the local node's conclusion about who is alive. Its workers forward by it.
type View struct {
	// Current says that the node's tables can be trusted.
	Current bool
	// Behind says that the node had caught up, and is missing updates now.
	Behind bool
	// Alone says that the node has a working link to no peer, which is more likely its own
	// fault than theirs. It is never set in a cluster of one or two nodes.
	Alone bool
	// Hears lists the peers whose heartbeats arrive, whether or not they serve.
	Hears NodeSet
	// Uses lists the nodes that serve (take traffic), including the local node if it does.
	Uses NodeSet
	// Claims lists the nodes for whose addresses the local node answers ARP and neighbour
	// discovery: itself, and the failed nodes that it stands in for. It is empty unless the node serves.
	Claims NodeSet
	// Covered says that a peer answers for the local node's addresses.
	Covered bool
	// Steer gives the node to which each slot's packets go, or Nobody.
	Steer [MaxSlots]Node
}

// Detector is one node's failure detector: it turns its peers' heartbeats into a View.
// The zero value is ready for use. It is not safe for concurrent use.
type Detector struct {
	age         time.Duration           // the detector's clock: the time that Tick has let pass
	everHeard   NodeSet                 // the peers that have sent a heartbeat
	latest      [MaxNodes]Heartbeat     // each peer's latest heartbeat; the local node's entry serves chooseHolder
	silence     [MaxNodes]time.Duration // the time since each peer's last sign of life
	heartbeatAt [MaxNodes]time.Duration // the value of age at each peer's latest heartbeat
}

// Receive records a peer's heartbeat.
func (d *Detector) Receive(from Node, heartbeat Heartbeat) {
	d.latest[from] = heartbeat
	d.silence[from] = 0
	d.everHeard |= SetOf(from)
	d.heartbeatAt[from] = d.age
}

// Heard records that frames other than heartbeats came from some peers, because a flood may
// crowd heartbeats out of a receive ring. Such frames count only for a short time after
// the last heartbeat, since the worker that sends heartbeats may hang while the others run.
func (d *Detector) Heard(from NodeSet) {
	for node := range from.All() {
		if d.age-d.heartbeatAt[node] < trafficVouchesFor {
			d.silence[node] = 0
		}
	}
}

// Tick advances the detector's clock by elapsed. It returns the new view, and the heartbeat
// to send to every peer. Call it once every layout.Interval.
func (d *Detector) Tick(elapsed time.Duration, layout *Layout, own Condition) (View, Heartbeat) {
	// A long gap means that this node was not running, which is not its peers' fault.
	elapsed = min(elapsed, 2*layout.Interval)
	d.age += elapsed
	self := SetOf(layout.Self)
	var (
		hears       NodeSet // peers whose heartbeats arrive
		linked      NodeSet // peers in hears that also hear this node
		serving     NodeSet // peers in linked that want traffic
		recent      NodeSet // peers that have been silent for less than fallbackPeriod
		usedByPeers NodeSet // nodes that some other peer still steers traffic to
	)
	var view View
	behind := own.Behind
	for peer := range (layout.Members &^ self).All() {
		last, silence := &d.latest[peer], d.silence[peer]
		d.silence[peer] += elapsed
		if silence < fallbackPeriod {
			recent |= SetOf(peer)
		}
		if silence >= layout.Timeout || !d.everHeard.Has(peer) {
			continue
		}
		hears |= SetOf(peer)
		if !own.Behind.Has(peer) { // a peer that is behind has stale information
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

	// In a cluster of two, neither node can tell which has failed, but each holds every session.
	view.Alone = linked == 0 && layout.Members.Len() > 2
	view.Behind = own.CaughtUp && behind.Has(layout.Self)
	view.Current = own.CaughtUp && !view.Behind
	view.Hears, view.Uses = hears, serving&^behind
	// A node that has only just begun to listen would take its peers for dead.
	if view.Current && !view.Alone && !own.Withdrawn && d.age > 2*layout.Timeout {
		view.Uses |= self
		view.Claims = self
		// The next serving node stands in for a node that nobody uses any more.
		for dead := range (layout.Members &^ view.Uses &^ usedByPeers).All() {
			if view.Uses.After(dead) == layout.Self {
				view.Claims |= SetOf(dead)
			}
		}
	}
	if !view.Current {
		own.Slots = SlotSet{}
	}
	d.latest[layout.Self] = Heartbeat{Serving: !own.Withdrawn, Slots: own.Slots}
	d.fillSteering(&view, layout, (recent|self)&^behind)
	return view, Heartbeat{
		Serving: view.Uses.Has(layout.Self),
		Hears:   hears,
		Uses:    view.Uses,
		Claims:  view.Claims &^ self,
		Behind:  own.Behind,
		Slots:   own.Slots,
	}
}

// fillSteering sets view.Steer. A slot with no serving holder may go to a holder in fallback.
func (d *Detector) fillSteering(view *View, layout *Layout, fallback NodeSet) {
	for slot := range view.Steer {
		// For an unknown TEID or address, the global partition table may give a slot that does not exist.
		// Any node's FIB would reject such a packet, so it stays here.
		view.Steer[slot] = layout.Self
	}
	for slot, holders := range layout.Holders {
		if len(holders) == 0 {
			continue
		}
		view.Steer[slot] = d.chooseHolder(uint8(slot), holders, view.Uses, fallback)
	}
}

// chooseHolder returns the first serving holder that has all of the slot's entries. If there is
// none, it returns the holder in fallback that is most likely to be alive, or Nobody. It prefers
// holders that wanted traffic, and among them the most recently heard.
func (d *Detector) chooseHolder(slot uint8, holders []Node, serving, fallback NodeSet) Node {
	best, lowestPenalty := Nobody, 2*fallbackPeriod
	for _, node := range holders {
		if !d.latest[node].Slots.Has(slot) {
			continue
		}
		if serving.Has(node) {
			return node
		}
		penalty := d.silence[node]
		if !d.latest[node].Serving {
			penalty += fallbackPeriod
		}
		if fallback.Has(node) && penalty < lowestPenalty {
			best, lowestPenalty = node, penalty
		}
	}
	return best
}
