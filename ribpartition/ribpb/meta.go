// Package ribpb holds the stored and wire formats of the RIB, the cluster's replicated store of sessions (package
// ribpartition).
//
//	meta.proto  [Meta], the cluster's description: its members, slots and shards
//	log.proto   a shard's raft log entries ([Entry]) and snapshots ([SnapshotPart])
//	peer.proto  the Peer gRPC service, which nodes call on each other
//
// A slot is a group of sessions that fail over together. A shard is a raft group that stores part of the sessions.
//
// The messages outlive a version of Bricks, on disk or between nodes during an upgrade, so
// fields are only ever added. A set of nodes is a bitmap of member indexes, as in
// [failover.NodeSet]. Most callers need only Meta and its helpers, such as [Meta.Member].
package ribpb

import (
	"slices"

	"github.com/bricks/bricks/failover"
)

// Node returns the member's index, by which sets of nodes and slots refer to the member.
func (m *Member) Node() failover.Node { return failover.Node(m.Index) }

// Joined reports whether the member's node has ever joined the cluster. A node that joins records its incarnation, the
// random ID of its data directory.
func (m *Member) Joined() bool { return m.Incarnation != "" }

// Member returns the member with an index, or nil.
func (m *Meta) Member(node failover.Node) *Member {
	return m.find(func(member *Member) bool { return member.Node() == node })
}

// Named returns the member with a name, or nil.
func (m *Meta) Named(name string) *Member {
	return m.find(func(member *Member) bool { return member.Name == name })
}

func (m *Meta) find(match func(*Member) bool) *Member {
	if i := slices.IndexFunc(m.GetMembers(), match); i >= 0 {
		return m.Members[i]
	}
	return nil
}

// Where returns the members that match.
func (m *Meta) Where(match func(*Member) bool) (nodes failover.NodeSet) {
	for _, member := range m.GetMembers() {
		if match(member) {
			nodes |= failover.SetOf(member.Node())
		}
	}
	return nodes
}

// Joined returns the members whose nodes have ever joined the cluster.
func (m *Meta) Joined() failover.NodeSet { return m.Where((*Member).Joined) }

// Available returns the members that may be given work: those that have joined and have not failed, and whose Wish (the
// state that the operator has asked for) is to take traffic rather than to drain or leave.
func (m *Meta) Available() failover.NodeSet {
	return m.Where(func(member *Member) bool {
		return member.Joined() && !member.Failed && member.Wish == Member_WISH_SERVE
	})
}

// Names returns the names of nodes.
func (m *Meta) Names(nodes failover.NodeSet) (names []string) {
	for _, member := range m.GetMembers() {
		if nodes.Has(member.Node()) {
			names = append(names, member.Name)
		}
	}
	return names
}

// SlotsHeldBy returns the slots of which a node is a holder: either the handler, which forwards the slot's packets, or
// the standby, which is ready to take over. The node must have those slots' sessions in its forwarding table.
func (m *Meta) SlotsHeldBy(node failover.Node) (slots failover.SlotSet) {
	for i, slot := range m.GetSlots() {
		if slices.Contains(slot.Holders, node) {
			slots.Add(uint8(i))
		}
	}
	return slots
}

// SlotSet converts a bitmap of slots from the form that messages carry, a list of 64-bit words.
func SlotSet(words []uint64) (slots failover.SlotSet) {
	copy(slots[:], words)
	return slots
}
