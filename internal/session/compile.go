// Package session says what a session is: its rules, the keys by which packets
// find it, and the flat entries that the rules compile to.
package session

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// Action is what becomes of a packet.
type Action uint8

// The actions.
const (
	Drop     Action = iota
	ToCore          // take it out of its tunnel
	ToAccess        // put it in the tunnel to Peer
	PassOn          // the session has just moved to Slot
)

// Entry is everything that a packet needs of its session. With its key it fills
// one cache line of the FIB.
type Entry struct {
	Peer inet.Addr
	UE6  uint64 // the /64 that uplink packets may come from, or 0
	UE4  uint32 // the address that uplink packets may come from, or 0
	TEID uint32

	// NanosPerByte is the policer's price of a byte, or 0 for no limit.
	NanosPerByte float32
	// Meter and Slot are for the node that installs the entry to fill.
	Meter uint32
	Slot  uint8

	Action  Action
	QFI     uint8
	Counted bool
	// Overhead is the size of the downlink tunnel's headers, in both directions' entries.
	Overhead uint8
}

// Allows reports whether an uplink packet may have this source address.
func (e *Entry) Allows(source inet.Addr) bool {
	if source.Is4() {
		return source.Uint32() == e.UE4 && e.UE4 != 0
	}
	return source.Hi == e.UE6 && e.UE6 != 0
}

// Match is a key and the entry for its packets.
type Match struct {
	Key   keyhash.Key
	Entry Entry
}

// Compile appends one match for each of the session's keys. The first key
// decides the session's shard.
func (s *Session) Compile(hasher *keyhash.Hasher, matches []Match) ([]Match, error) {
	start := len(matches)
	add := func(key keyhash.Key, entry Entry) {
		if !slices.ContainsFunc(matches[start:], func(m Match) bool { return m.Key == key }) {
			matches = append(matches, Match{key, entry})
		}
	}
	rules, byPrecedence := s.Detect, func(a, b *Detect) int { return cmp.Compare(a.Precedence, b.Precedence) }
	if !slices.IsSortedFunc(rules, byPrecedence) {
		rules = slices.SortedStableFunc(slices.Values(rules), byPrecedence)
	}
	var overhead uint8
	for _, rule := range rules {
		entry, err := s.entryFor(rule)
		if err == nil {
			err = rule.keys(hasher, func(key keyhash.Key) { add(key, entry) })
		}
		if err != nil {
			return nil, fmt.Errorf("detect rule %d: %w", rule.Id, err)
		}
		overhead = max(overhead, entry.Overhead)
	}
	if len(matches) == start {
		return nil, errors.New("the session detects no packets")
	}
	for i := range matches[start:] {
		matches[start+i].Entry.Overhead = overhead
	}
	return matches, nil
}

func (d *Detect) keys(hasher *keyhash.Hasher, yield func(keyhash.Key)) error {
	if d.Source == Side_SIDE_ACCESS {
		yield(TunnelKey(d.Teid))
		return nil
	}
	var byFamily [2]inet.Addr
	for _, raw := range d.Ue {
		ue := address(raw)
		byFamily[ue.Family()] = ue
		yield(AddressKey(ue))
	}
	for _, flow := range d.Flows {
		remote := address(flow.Remote)
		ue := byFamily[remote.Family()]
		if ue.IsZero() {
			return fmt.Errorf("the subscriber has no address of the same family as %v", remote)
		}
		yield(FlowKey(hasher, uint8(flow.Protocol), remote, ue, uint16(flow.RemotePort), uint16(flow.UePort)))
	}
	return nil
}

func (s *Session) entryFor(rule *Detect) (entry Entry, err error) {
	forward, police := byID(s.Forward, rule.ForwardId), byID(s.Police, rule.PoliceId)
	entry.Counted = byID(s.Count, rule.CountId) != nil
	if forward == nil || rule.PoliceId != 0 && police == nil || rule.CountId != 0 && !entry.Counted {
		return entry, errors.New("it names a rule that the session lacks")
	}
	kbps := police.GetMaxDownlinkKbps()
	if rule.Source == Side_SIDE_ACCESS {
		kbps = police.GetMaxUplinkKbps()
	}
	if kbps != 0 {
		entry.NanosPerByte = 8e6 / float32(kbps)
	}

	switch {
	case forward.Destination == Side_SIDE_UNSPECIFIED:
	case rule.Source == Side_SIDE_ACCESS && forward.Destination == Side_SIDE_CORE:
		entry.Action = ToCore
		for _, raw := range rule.Ue {
			if ue := address(raw); ue.Is4() {
				entry.UE4 = ue.Uint32()
			} else {
				entry.UE6 = ue.Hi
			}
		}
	case rule.Source == Side_SIDE_CORE && forward.Destination == Side_SIDE_ACCESS:
		entry.Action, entry.Peer, entry.TEID, entry.QFI = ToAccess, address(forward.Peer), forward.Teid, uint8(police.GetQfi())
		entry.Overhead = uint8(entry.Peer.Family().HeaderSize() + inet.UDPHeaderSize + gtpu.GPDUHeaderSize(entry.QFI))
	default:
		return entry, errors.New("it must forward from one side to the other")
	}
	return entry, nil
}

func byID[R interface{ GetId() uint32 }](rules []R, id uint32) (none R) {
	if i := slices.IndexFunc(rules, func(rule R) bool { return rule.GetId() == id }); i >= 0 {
		return rules[i]
	}
	return none
}

func netipAddress(raw []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(raw)
	return a
}

func address(raw []byte) inet.Addr { return inet.AddrFrom(netipAddress(raw)) }
