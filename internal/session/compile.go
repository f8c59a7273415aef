package session

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/bricks/bricks/keyhash"
)

// RuleError says which PDR cannot be compiled, and why.
type RuleError struct {
	ID    uint32 // the PDR's ID
	Cause error
}

func (e *RuleError) Error() string { return fmt.Sprintf("detect rule %d: %v", e.ID, e.Cause) }

// Compiler turns a session's PDRs, FARs, QERs and URRs into what the forwarder reads: a FIB entry for each lookup key,
// and a Program (the list of compiled PDRs) for the packets that need more than an entry can hold, such as SDF filters,
// quotas or buffering. The zero value is ready to use. A Compiler reuses its memory, so its results are valid until the
// next Compile.
type Compiler struct {
	// Matches holds each of the session's keys with its FIB entry. The first key decides which shard (part of the
	// cluster's session store) keeps the session.
	Matches []Match

	program     Program
	session     *Session
	pdrs        []*PDR // in order of precedence: pdrs[i] compiles to program.Rules[i]
	allPrefixes span   // the UE addresses and framed routes of all PDRs, which come first in program.prefixes

	// The forwarder has one meter (a token bucket and counters) for each direction of a session. These are by Direction.
	meterAssigned [2]bool  // meterBucket and program.Metered have been chosen
	meterBucket   [2]uint8 // the Limit.Bucket of the QER that the meter enforces, or 0 for none

	sharedFilters []filter // the filters of the last Program returned
}

// Compile returns the session's keys and their FIB entries. To compile many sessions, reuse a Compiler instead.
func (s *Session) Compile(hasher *keyhash.Hasher) ([]Match, error) {
	var c Compiler
	err := c.Compile(s, hasher)
	return c.Matches, err
}

// Compile replaces the compiler's results with those for s. The hasher must be the cluster's, since the keys of
// IPv6 flows depend on it. Errors are of type *RuleError.
func (c *Compiler) Compile(s *Session, hasher *keyhash.Hasher) error {
	c.reset(s)
	c.allPrefixes = c.addPrefixes(s.Pdrs...)
	c.addQuotas()
	if err := c.addRules(); err != nil {
		return err
	}
	c.copyOverheadToUplink()
	c.removeRedundantLimits()
	if err := c.addKeys(hasher); err != nil {
		return err
	}
	c.shareMeters()
	return nil
}

// reset empties the results, and sorts the PDRs of s. The lowest precedence value comes first (TS 29.244, 8.2.11).
func (c *Compiler) reset(s *Session) {
	p := &c.program
	*p = Program{Rules: p.Rules[:0], Quotas: p.Quotas[:0], prefixes: p.prefixes[:0], filters: p.filters[:0]}
	c.session = s
	c.Matches = c.Matches[:0]
	c.meterAssigned = [2]bool{}
	c.pdrs = append(c.pdrs[:0], s.Pdrs...)
	slices.SortStableFunc(c.pdrs, func(a, b *PDR) int { return cmp.Compare(a.Precedence, b.Precedence) })
}

// addQuotas puts the URRs' volume quotas in the program, for the forwarder to enforce.
func (c *Compiler) addQuotas() {
	for _, urr := range c.session.Urrs {
		if urr.Quota != nil {
			c.program.Quotas = append(c.program.Quotas, Quota{Account: uint8(urr.Account), Limits: urr.quotaLimits()})
		}
	}
}

// addRules compiles each PDR to a Rule of the program.
func (c *Compiler) addRules() error {
	for i, pdr := range c.pdrs {
		rule, err := c.compileRule(pdr)
		if err != nil {
			return &RuleError{ID: pdr.Id, Cause: err}
		}
		// Base stations often send a wrong QFI, or none. So a tunnel's only PDR accepts any QFI, and a packet
		// without a QFI falls through to the tunnel's last PDR, unless an earlier PDR's SDF filter matches it.
		sharesTunnel := func(other *PDR) bool { return other != pdr && other.Teid == pdr.Teid }
		if !slices.ContainsFunc(c.pdrs, sharesTunnel) {
			rule.qfis = 0
		}
		rule.needsContainer = rule.qfis != 0 && rule.filters.empty() && slices.ContainsFunc(c.pdrs[i:], sharesTunnel)
		c.program.Rules = append(c.program.Rules, rule)
	}
	return nil
}

// copyOverheadToUplink gives the rules that forward to the core the header size of the session's largest downlink
// tunnel. The forwarder needs that size to clamp the MSS of an uplink TCP SYN.
func (c *Compiler) copyOverheadToUplink() {
	rules := c.program.Rules
	var overhead uint8
	for i := range rules {
		if rules[i].Action == ToAccess {
			overhead = max(overhead, rules[i].Overhead)
		}
	}
	for i := range rules {
		if rules[i].Action == ToCore {
			rules[i].Overhead = overhead
		}
	}
}

// Program returns a copy of the compiled program, which stays valid after the next Compile. Only PFCP sessions need one.
func (c *Compiler) Program() Program {
	p := c.program
	p.Rules = slices.Clone(p.Rules)
	p.Quotas = slices.Clone(p.Quotas)
	p.prefixes = slices.Clone(p.prefixes)
	// Most sessions have the same SDF filters, so consecutive programs share one copy.
	if !slices.Equal(c.sharedFilters, p.filters) {
		c.sharedFilters = slices.Clone(p.filters)
	}
	p.filters = c.sharedFilters
	return p
}

// Metered returns the accounts (sets of usage counters) that each direction's meter counts for, without copying the
// program.
func (c *Compiler) Metered() [2]Counting { return c.program.Metered }
