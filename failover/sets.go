package failover

import (
	"iter"
	"math/bits"
)

// The most nodes and slots that a cluster may have. A slot is a group of sessions that fail over together.
const (
	MaxNodes = 64
	MaxSlots = 256
)

// Node is a member's index, below MaxNodes.
type Node = uint8

// Nobody is the Node value that means "no node".
const Nobody Node = 0xff

// NodeSet is a set of nodes, with one bit for each.
type NodeSet uint64

// SetOf returns the set that holds the given nodes.
func SetOf(nodes ...Node) (s NodeSet) {
	for _, node := range nodes {
		s |= 1 << node
	}
	return s
}

// Has reports whether node is in s.
func (s NodeSet) Has(node Node) bool { return s>>node&1 != 0 }

// Len returns the number of nodes in s.
func (s NodeSet) Len() int { return bits.OnesCount64(uint64(s)) }

// All yields the nodes of s in ascending order.
func (s NodeSet) All() iter.Seq[Node] {
	return func(yield func(Node) bool) {
		for rest := s; rest != 0; rest &= rest - 1 {
			if !yield(Node(bits.TrailingZeros64(uint64(rest)))) {
				return
			}
		}
	}
}

// After returns the first node of s above node, wrapping around after the highest.
// It returns Nobody if s is empty.
func (s NodeSet) After(node Node) Node {
	if s == 0 {
		return Nobody
	}
	return (node + 1 + Node(bits.TrailingZeros64(bits.RotateLeft64(uint64(s), -int(node)-1)))) % MaxNodes
}

// SlotSet is a set of slots, with one bit for each.
type SlotSet [MaxSlots / 64]uint64

// Has reports whether slot is in s.
func (s SlotSet) Has(slot uint8) bool { return s[slot/64]>>(slot%64)&1 != 0 }

// Add puts slot in s.
func (s *SlotSet) Add(slot uint8) { s[slot/64] |= 1 << (slot % 64) }

// And returns the slots in both sets.
func (s SlotSet) And(other SlotSet) SlotSet {
	for i := range s {
		s[i] &= other[i]
	}
	return s
}

// Xor returns the slots in just one of the sets.
func (s SlotSet) Xor(other SlotSet) SlotSet {
	for i := range s {
		s[i] ^= other[i]
	}
	return s
}

// Not returns the slots that are not in s.
func (s SlotSet) Not() SlotSet {
	for i := range s {
		s[i] = ^s[i]
	}
	return s
}
