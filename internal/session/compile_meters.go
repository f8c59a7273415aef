package session

import "slices"

// The forwarder has one meter for each direction of a session: a token bucket, and packet and byte counters. A FIB entry
// polices and counts with the meter alone, whereas a Rule (a compiled PDR) may need several buckets (its Limits) and count
// in several accounts, or sets of usage counters (its Counting). This file chooses which bucket and which accounts each
// meter stands for.

// canUseMeter reports whether a meter could count for r. The rule must count its packets, and no volume quota may
// apply to them, because only the program enforces quotas.
func (c *Compiler) canUseMeter(r *Rule) bool {
	return r.Passed != 0 && !slices.ContainsFunc(c.program.Quotas, func(q Quota) bool { return r.Passed>>q.Account&1 != 0 })
}

// offerMeter assigns the meter of r's direction to r's accounts and first bucket, if the meter is still free and r can use it.
func (c *Compiler) offerMeter(r *Rule) {
	if c.meterAssigned[r.Direction] || !c.canUseMeter(r) {
		return
	}
	c.meterAssigned[r.Direction] = true
	c.meterBucket[r.Direction] = r.Limits[0].Bucket
	c.program.Metered[r.Direction] = r.Counting
}

// usesMeter reports whether the meter of r's direction stands for exactly r's accounts and first bucket.
func (c *Compiler) usesMeter(r *Rule) bool {
	return c.canUseMeter(r) && c.program.Metered[r.Direction] == r.Counting && c.meterBucket[r.Direction] == r.Limits[0].Bucket
}

// shareMeters makes the program's rules use the meters' buckets too, so that a QER has one bucket whether an entry or
// the program decides the packet. It also works out how many other buckets the program needs.
func (c *Compiler) shareMeters() {
	p := &c.program
	// A meter that no entry uses goes to the last rule that can use it, which is normally the default PDR.
	for i := range slices.Backward(p.Rules) {
		c.offerMeter(&p.Rules[i])
	}
	for i := range p.Rules {
		r := &p.Rules[i]
		for j := range r.Limits {
			if limit := &r.Limits[j]; c.meterAssigned[r.Direction] && limit.Bucket == c.meterBucket[r.Direction] {
				limit.Bucket = 0
			} else {
				p.Buckets = max(p.Buckets, int(limit.Bucket))
			}
		}
	}
}

// hasSeveralLimits reports whether more than one bit rate applies to the rule.
func (r *Rule) hasSeveralLimits() bool { return r.Limits[1].NanosPerByte != 0 }

// removeRedundantLimits removes each bit rate limit that can never drop a packet. So a session AMBR and
// the MBR of the session's only QoS flow become one limit, which fits a FIB entry.
func (c *Compiler) removeRedundantLimits() {
	for i := range c.program.Rules {
		r := &c.program.Rules[i]
		for j := MaxLimits - 1; j >= 0 && r.hasSeveralLimits(); j-- {
			limit := r.Limits[j]
			supersedes := func(other Limit) bool { return c.supersedes(r.Direction, other, limit) }
			if limit.NanosPerByte != 0 && slices.ContainsFunc(r.Limits[:], supersedes) {
				c.removeLimit(r.Direction, limit)
			}
		}
	}
}

// supersedes reports whether strict makes loose redundant in a direction: its rate is no higher,
// and it applies to every rule that loose applies to.
func (c *Compiler) supersedes(direction Direction, strict, loose Limit) bool {
	hasOnlyLoose := func(r Rule) bool {
		return r.Direction == direction && slices.Contains(r.Limits[:], loose) && !slices.Contains(r.Limits[:], strict)
	}
	return strict != loose && strict.NanosPerByte >= loose.NanosPerByte && !slices.ContainsFunc(c.program.Rules, hasOnlyLoose)
}

// removeLimit takes a limit out of every rule of a direction.
func (c *Compiler) removeLimit(direction Direction, limit Limit) {
	for i := range c.program.Rules {
		if r := &c.program.Rules[i]; r.Direction == direction {
			// DeleteFunc closes the gap in the array, and zeroes its tail.
			_ = slices.DeleteFunc(r.Limits[:], func(l Limit) bool { return l == limit })
		}
	}
}
