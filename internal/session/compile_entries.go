package session

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// This file lists the keys (TEIDs, UE addresses, flows and routes) by which packets find a session, and makes each
// key's FIB entry. For most keys, one compiled PDR (a Rule) matches nearly all packets. That rule is flattened into the
// entry, so that those packets never read the session's Program. Any other key gets the action Classify, which means
// "run the program".

// addKeys fills c.Matches. Addresses come before TEIDs, because the first key decides which shard (part of the
// cluster's session store) keeps the session. The SMF fixes the address, whereas the cluster is free to choose TEIDs
// that fall in the same shard.
func (c *Compiler) addKeys(hasher *keyhash.Hasher) error {
	for i, pdr := range c.pdrs {
		if !c.program.Rules[i].tunnelled {
			if err := c.addAddressKeys(pdr, hasher); err != nil {
				return &RuleError{ID: pdr.Id, Cause: err}
			}
		}
	}
	// An address from the cluster's pools needs a key even if no PDR uses it, so that no other session gets it.
	for _, lease := range c.session.Pfcp.GetLeases() {
		ue := inetAddress(lease.Ue)
		c.addKey(nil, InInstance(AddressKey(ue), uint16(lease.Instance)), ue.Family(), noRule)
	}
	for i, pdr := range c.pdrs {
		if c.program.Rules[i].tunnelled {
			// A tunnel carries both families, but its entry only has to decide IPv4, as the fast path takes nothing else.
			c.addKey(pdr, TunnelKey(pdr.Teid), inet.V4, func(r *Rule) bool { return r.tunnelled && r.teid == pdr.Teid })
		}
	}
	return nil
}

// addAddressKeys adds the keys of a PDR whose packets come without a tunnel: its UE addresses, flows and framed routes.
func (c *Compiler) addAddressKeys(pdr *PDR, hasher *keyhash.Hasher) error {
	instance := uint16(pdr.Instance)
	add := func(key keyhash.Key, ue inet.Addr) {
		c.addKey(pdr, InInstance(key, instance), ue.Family(), func(r *Rule) bool {
			return r.matchesArrival(&Packet{Instance: instance}) && c.program.Owns(r, ue)
		})
	}
	var ueByFamily [2]inet.Addr
	for _, raw := range pdr.Ue {
		ue := inetAddress(raw)
		ueByFamily[ue.Family()] = ue
		add(AddressKey(ue), ue)
	}
	for _, flow := range pdr.Flows {
		remote := inetAddress(flow.Remote)
		ue := ueByFamily[remote.Family()]
		if ue.IsZero() {
			return fmt.Errorf("the subscriber has no address of the same family as %v", remote)
		}
		add(FlowKey(hasher, uint8(flow.Protocol), remote, ue, uint16(flow.RemotePort), uint16(flow.UePort)), ue)
	}
	for _, raw := range pdr.Routes {
		route := RoutePrefix(raw)
		base := inet.AddrFrom(route.Addr())
		if route.Bits() == min(route.Addr().BitLen(), 64) { // an IPv4 /32 or an IPv6 /64 is looked up like a UE address
			add(AddressKey(base), base)
			continue
		}
		c.program.RouteLengths[base.Family()] |= 1 << route.Bits()
		c.addKey(pdr, InInstance(RouteKey(base, uint8(route.Bits())), instance), base.Family(), noRule)
	}
	return nil
}

// noRule is addKey's predicate for a key whose packets always go through the program.
func noRule(*Rule) bool { return false }

// HasRoutes reports whether the compiled session has framed routes that need a lookup by prefix.
func (c *Compiler) HasRoutes() bool { return c.program.RouteLengths != [2]uint64{} }

// addKey adds a key and its entry to c.Matches, unless the key is there already. pdr is nil if no PDR has the key.
// Of the rules for which appliesToKey is true, it finds the first that a packet of the family could match.
// That rule becomes the entry if it matches all such packets, and an entry can do all that the rule does.
func (c *Compiler) addKey(pdr *PDR, key keyhash.Key, family inet.Family, appliesToKey func(*Rule) bool) {
	if slices.ContainsFunc(c.Matches, func(m Match) bool { return m.Key == key }) {
		return
	}
	entry := Entry{Action: Classify}
	for i := range c.program.Rules {
		r := &c.program.Rules[i]
		if !appliesToKey(r) || !c.filtersMatchSome(r, family) {
			continue
		}
		if c.filtersMatchAll(r, family) && r.fitsEntry() {
			c.offerMeter(r)
			if c.usesMeter(r) {
				entry = c.flatten(r)
			}
		}
		break
	}
	entry.HasProgram = c.session.Pfcp != nil
	c.Matches = append(c.Matches, Match{Key: key, Entry: entry, Rule: pdr.GetId()})
}

// filtersMatchSome reports whether the rule's SDF filters may match a packet of an IP family.
func (c *Compiler) filtersMatchSome(r *Rule, family inet.Family) bool {
	return r.filters.empty() || c.anyFilter(r, func(f *filter) bool { return f.allowsFamily(family) })
}

// filtersMatchAll reports whether the rule's SDF filters match every packet of an IP family.
func (c *Compiler) filtersMatchAll(r *Rule, family inet.Family) bool {
	return r.filters.empty() || c.anyFilter(r, func(f *filter) bool { return f.matchesAll(family) })
}

// anyFilter reports whether test is true for one of the rule's SDF filters.
func (c *Compiler) anyFilter(r *Rule, test func(*filter) bool) bool {
	for i := r.filters.from; i < r.filters.to; i++ {
		if test(&c.program.filters[i]) {
			return true
		}
	}
	return false
}

// fitsEntry reports whether an Entry can express the rule. An entry has one bit rate at most. It can encapsulate,
// or decapsulate uplink packets into the default network instance while checking for one optional QFI.
func (r *Rule) fitsEntry() bool {
	switch {
	case r.hasSeveralLimits():
		return false
	case r.Action == ToCore:
		return r.Direction == Uplink && r.Instance == 0 && !r.needsContainer && bits.OnesCount64(r.qfis) <= 1
	default:
		return r.Action == ToAccess
	}
}

// flatten returns the entry that does what r does. r must fit an entry.
func (c *Compiler) flatten(r *Rule) Entry {
	entry := r.Entry
	entry.NanosPerByte = r.Limits[0].NanosPerByte
	if r.Action != ToCore {
		return entry
	}
	if r.qfis != 0 {
		entry.QFI = uint8(bits.TrailingZeros64(r.qfis))
	}
	// The entry gets the first source address of each family. The program checks packets from any other address.
	for _, prefix := range slices.Backward(c.program.prefixes[r.uePrefixes.from:r.uePrefixes.to]) {
		if ue := prefix.Base(); ue.Is4() {
			entry.UE4 = ue.Uint32()
		} else {
			entry.UE6 = ue.Hi
		}
	}
	return entry
}
