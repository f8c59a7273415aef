package session

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// Most keys have one rule that takes nearly all their packets. This file finds
// it and makes it the key's entry, so that those packets never read the program.

// addKeys puts addresses before tunnels: the SMF fixes the address, and we are
// free to draw TEIDs that fall in its shard.
func (c *Compiler) addKeys(hasher *keyhash.Hasher) error {
	for i, d := range c.detects {
		if !c.program.Rules[i].tunnelled {
			if err := c.addAddressKeys(d, hasher); err != nil {
				return &RuleError{d.Id, err}
			}
		}
	}
	for _, lease := range c.session.Pfcp.GetLeases() {
		ue := address(lease.Ue)
		c.addKey(nil, InInstance(AddressKey(ue), uint16(lease.Instance)), ue.Family(), noRule)
	}
	for i, d := range c.detects {
		if c.program.Rules[i].tunnelled {
			c.addKey(d, TunnelKey(d.Teid), inet.V4, func(r *Rule) bool { return r.tunnelled && r.teid == d.Teid })
		}
	}
	return nil
}

func (c *Compiler) addAddressKeys(d *PDR, hasher *keyhash.Hasher) error {
	add := func(key keyhash.Key, a inet.Addr) {
		c.addKey(d, InInstance(key, uint16(d.Instance)), a.Family(), func(r *Rule) bool {
			return r.takes(&Packet{Instance: uint16(d.Instance)}) && c.program.Owns(r, a)
		})
	}
	var byFamily [2]inet.Addr
	for _, raw := range d.Ue {
		ue := address(raw)
		byFamily[ue.Family()] = ue
		add(AddressKey(ue), ue)
	}
	for _, flow := range d.Flows {
		remote := address(flow.Remote)
		ue := byFamily[remote.Family()]
		if ue.IsZero() {
			return fmt.Errorf("the subscriber has no address of the same family as %v", remote)
		}
		add(FlowKey(hasher, uint8(flow.Protocol), remote, ue, uint16(flow.RemotePort), uint16(flow.UePort)), ue)
	}
	for _, raw := range d.Routes {
		route := RoutePrefix(raw)
		base := inet.AddrFrom(route.Addr())
		if route.Bits() == min(route.Addr().BitLen(), 64) {
			add(AddressKey(base), base)
			continue
		}
		c.program.RouteLengths[base.Family()] |= 1 << route.Bits()
		c.addKey(d, InInstance(RouteKey(base, uint8(route.Bits())), uint16(d.Instance)), base.Family(), noRule)
	}
	return nil
}

func noRule(*Rule) bool { return false }

// HasRoutes reports whether the session has keys that are found by their prefix.
func (c *Compiler) HasRoutes() bool { return c.program.RouteLengths != [2]uint64{} }

// addKey takes, of the rules that concern the key, the first that a packet of family could match.
func (c *Compiler) addKey(d *PDR, key keyhash.Key, family inet.Family, concerns func(*Rule) bool) {
	if slices.ContainsFunc(c.Matches, func(m Match) bool { return m.Key == key }) {
		return
	}
	entry := Entry{Action: Classify}
	for i := range c.program.Rules {
		if r := &c.program.Rules[i]; concerns(r) && c.admits(r, family) {
			if c.covers(r, family) && c.fitsEntry(r) && c.takeMeter(r) {
				entry = c.flatten(r)
			}
			break
		}
	}
	entry.HasProgram = c.session.Pfcp != nil
	c.Matches = append(c.Matches, Match{key, entry, d.GetId()})
}

func (c *Compiler) anyFilter(r *Rule, holds func(*filter) bool) bool {
	for i := r.filters.from; i < r.filters.to; i++ {
		if holds(&c.program.filters[i]) {
			return true
		}
	}
	return r.filters.empty()
}

func (c *Compiler) admits(r *Rule, family inet.Family) bool {
	return c.anyFilter(r, func(f *filter) bool { return f.admits(family) })
}

func (c *Compiler) covers(r *Rule, family inet.Family) bool {
	return c.anyFilter(r, func(f *filter) bool { return f.covers(family) })
}

func (c *Compiler) fitsEntry(r *Rule) bool {
	return r.Limits[1].NanosPerByte == 0 &&
		(r.Action == ToAccess || r.Action == ToCore && r.Direction == Uplink && r.Instance == 0 && !r.needsContainer && bits.OnesCount64(r.qfis) <= 1)
}

func (c *Compiler) flatten(r *Rule) Entry {
	entry := r.Entry
	if entry.NanosPerByte = r.Limits[0].NanosPerByte; r.Action != ToCore {
		return entry
	}
	if r.qfis != 0 {
		entry.QFI = uint8(bits.TrailingZeros64(r.qfis))
	}
	// Any one of the subscriber's addresses will do: the program knows the rest.
	for _, prefix := range slices.Backward(c.program.prefixes[r.subscriber.from:r.subscriber.to]) {
		if ue := prefix.Base(); ue.Is4() {
			entry.UE4 = ue.Uint32()
		} else {
			entry.UE6 = ue.Hi
		}
	}
	return entry
}

// takeMeter reports whether the session's meter can police and count for r. The
// first rule of each way to ask decides what it stands for.
func (c *Compiler) takeMeter(r *Rule) bool {
	if r.Passed == 0 || slices.ContainsFunc(c.program.Quotas, func(q Quota) bool { return r.Passed>>q.Account&1 != 0 }) {
		return false
	}
	if !c.settled[r.Direction] {
		c.settled[r.Direction], c.program.Metered[r.Direction], c.policers[r.Direction] = true, r.Counting, r.Limits[0].Bucket
	}
	return c.program.Metered[r.Direction] == r.Counting && c.policers[r.Direction] == r.Limits[0].Bucket
}

// shareMeters lets the program use the meter too, so that a policer is one bucket
// however its packets come.
func (c *Compiler) shareMeters() {
	p := &c.program
	for i := range slices.Backward(p.Rules) {
		c.takeMeter(&p.Rules[i])
	}
	for i := range p.Rules {
		r := &p.Rules[i]
		for j := range r.Limits {
			if limit := &r.Limits[j]; c.settled[r.Direction] && limit.Bucket == c.policers[r.Direction] {
				limit.Bucket = 0
			} else {
				p.Buckets = max(p.Buckets, int(limit.Bucket))
			}
		}
	}
}

// dropIdleLimits removes a policer that can never drop, because a rate no higher
// limits every packet that it sees. A session's limit and its only flow's become one.
func (c *Compiler) dropIdleLimits() {
	rules := c.program.Rules
	implied := func(way Direction, weak, strong Limit) bool {
		return weak != strong && strong.NanosPerByte >= weak.NanosPerByte && !slices.ContainsFunc(rules, func(r Rule) bool {
			return r.Direction == way && slices.Contains(r.Limits[:], weak) && !slices.Contains(r.Limits[:], strong)
		})
	}
	for i := range rules {
		r := &rules[i]
		for j := MaxLimits - 1; j >= 0 && r.Limits[1].NanosPerByte != 0; j-- {
			weak := r.Limits[j]
			if weak.NanosPerByte == 0 ||
				!slices.ContainsFunc(r.Limits[:], func(strong Limit) bool { return implied(r.Direction, weak, strong) }) {
				continue
			}
			for k := range rules {
				if rules[k].Direction == r.Direction {
					_ = slices.DeleteFunc(rules[k].Limits[:], func(l Limit) bool { return l == weak }) // which zeroes the rest
				}
			}
		}
	}
}
