// Package session says what a session is: its rules, the keys by which packets
// find it, what the rules compile to, and when its usage is due to be reported.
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

// RuleError says which Detect cannot be compiled, and why.
type RuleError struct {
	ID    uint32
	Cause error
}

func (e *RuleError) Error() string { return fmt.Sprintf("detect rule %d: %v", e.ID, e.Cause) }

// Compiler turns sessions into what the data plane reads. It reuses its memory,
// so its results last until the next Compile.
type Compiler struct {
	// Matches has one for each of the session's keys. The first decides its shard.
	Matches []Match

	program  Program
	session  *Session
	detects  []*PDR   // in the order of the program's rules
	everyUE  span     // the addresses and routes of all rules
	policers [2]uint8 // the bucket that each way's meter stands for
	shared   []filter
	settled  [2]bool // whether that and Metered are chosen
}

// Compile is a Compiler's, for one use.
func (s *Session) Compile(hasher *keyhash.Hasher) ([]Match, error) {
	var c Compiler
	err := c.Compile(s, hasher)
	return c.Matches, err
}

// Compile compiles s. Its errors are of type *RuleError.
func (c *Compiler) Compile(s *Session, hasher *keyhash.Hasher) error {
	p := &c.program
	*p = Program{Rules: p.Rules[:0], Quotas: p.Quotas[:0], prefixes: p.prefixes[:0], filters: p.filters[:0]}
	c.session, c.Matches, c.detects, c.settled = s, c.Matches[:0], append(c.detects[:0], s.Pdrs...), [2]bool{}
	slices.SortStableFunc(c.detects, func(a, b *PDR) int { return cmp.Compare(a.Precedence, b.Precedence) })
	c.everyUE = c.addPrefixes(s.Pdrs...)
	for _, count := range s.Urrs {
		if count.Quota != nil {
			p.Quotas = append(p.Quotas, Quota{uint8(count.Account), count.quotaLimits()})
		}
	}

	var overhead uint8
	for i, detect := range c.detects {
		rule, err := c.compileRule(detect)
		if err != nil {
			return &RuleError{detect.Id, err}
		}
		// Base stations are careless with QFIs. A tunnel's only rule takes any, and a packet
		// without one falls to the tunnel's last rule, unless a filter takes it.
		sharesTunnel := func(other *PDR) bool { return other != detect && other.Teid == detect.Teid }
		if !slices.ContainsFunc(c.detects, sharesTunnel) {
			rule.qfis = 0
		}
		rule.needsContainer = rule.qfis != 0 && rule.filters.empty() && slices.ContainsFunc(c.detects[i:], sharesTunnel)
		if p.Rules = append(p.Rules, rule); rule.Action == ToAccess {
			overhead = max(overhead, rule.Overhead)
		}
	}
	for i := range p.Rules {
		if p.Rules[i].Action == ToCore {
			p.Rules[i].Overhead = overhead
		}
	}
	c.dropIdleLimits()
	if err := c.addKeys(hasher); err != nil {
		return err
	}
	c.shareMeters()
	return nil
}

// Program returns a copy of the program, which a plain session does without.
func (c *Compiler) Program() Program {
	p := c.program
	// Most sessions have the same filters, and can share them.
	if !slices.Equal(c.shared, p.filters) {
		c.shared = slices.Clone(p.filters)
	}
	p.Rules, p.Quotas, p.prefixes, p.filters = slices.Clone(p.Rules), slices.Clone(p.Quotas), slices.Clone(p.prefixes), c.shared
	return p
}

// Metered is the program's.
func (c *Compiler) Metered() [2]Counting { return c.program.Metered }

func (c *Compiler) addPrefixes(detects ...*PDR) span {
	p := &c.program
	start := len(p.prefixes)
	add := func(prefix netip.Prefix) {
		if converted := inet.PrefixFrom(prefix); !slices.Contains(p.prefixes[start:], converted) {
			p.prefixes = append(p.prefixes, converted)
		}
	}
	for _, d := range detects {
		for _, raw := range d.Ue {
			add(netip.PrefixFrom(NetipAddress(raw), min(8*len(raw), 64)))
		}
		for _, raw := range d.Routes {
			add(RoutePrefix(raw))
		}
	}
	if added := p.prefixes[start:]; start > 0 && slices.Equal(added, p.prefixes[:c.everyUE.to]) {
		p.prefixes = p.prefixes[:start]
		return c.everyUE
	}
	return span{uint16(start), uint16(len(p.prefixes))}
}

func (c *Compiler) compileRule(d *PDR) (r Rule, err error) {
	r.ID, r.teid, r.instance, r.qfis, r.subscriber = uint16(d.Id), d.Teid, uint16(d.Instance), d.Qfis, c.addPrefixes(d)
	r.tunnelled = d.Teid != 0 || d.Source != Interface_INTERFACE_CORE
	if d.Source == Interface_INTERFACE_ACCESS {
		r.Direction = Uplink
	}
	if r.tunnelled && len(d.Ue) == 0 && len(d.Routes) > 0 { // as from Open5GS, which means the subscriber's own addresses too
		r.subscriber = c.everyUE
	}
	forward := ByID(c.session.Fars, d.FarId)
	if forward == nil {
		return r, fmt.Errorf("the session has no forwarding rule %d", d.FarId)
	}
	c.setAction(&r, forward)
	if err := cmp.Or(c.addFilters(&r, d), c.setPolicing(&r, d), c.setCounting(&r, d, forward)); err != nil {
		return r, err
	}
	if r.ToControl || r.Action == ToCore {
		r.QFI = 0
	}
	if !r.Peer.IsZero() {
		r.Overhead = uint8(r.Peer.Family().HeaderSize() + inet.UDPHeaderSize + gtpu.GPDUHeaderSize(r.QFI))
	}
	if c.session.Pfcp.GetClosing() {
		r.Action = Drop
	}
	return r, nil
}

func (c *Compiler) setAction(r *Rule, forward *FAR) {
	toCore := forward.Destination == Interface_INTERFACE_CORE ||
		forward.Destination == Interface_INTERFACE_UNSPECIFIED && r.Direction == Uplink
	if toCore {
		r.Container = gtpu.Uplink
	}
	r.ToControl, r.Instance = forward.Destination == Interface_INTERFACE_CP_FUNCTION, uint16(forward.Instance)
	switch {
	case forward.Action == FAR_ACTION_DROP:
	case forward.Action != FAR_ACTION_FORWARD:
		r.Action, r.Notify = Buffer, forward.Action == FAR_ACTION_NOTIFY
	case len(forward.Peer) > 0:
		if r.Action, r.Peer, r.TEID = ToAccess, address(forward.Peer), forward.Teid; r.tunnelled {
			r.Action = Relay
		}
	case toCore && !r.tunnelled, r.ToControl: // there is nowhere to go
	case toCore && !c.everyUE.empty():
		// Only the subscriber's own addresses may reach the core, also if the rule does not say so.
		if r.Action = ToCore; r.subscriber.empty() {
			r.subscriber = c.everyUE
		}
	default: // the tunnel is still to come
		r.Action = Buffer
	}
}

func (c *Compiler) addFilters(r *Rule, d *PDR) (err error) {
	p := &c.program
	r.filters.from = uint16(len(p.filters))
	for _, f := range d.Filters {
		if f.IsReference() {
			if f = c.session.filterByID(f.GetId()); f == nil {
				return errors.New("it names a filter that the session lacks")
			}
		}
		more, err := appendFilters(p.filters, f.Description, f.Tos)
		if err != nil {
			return fmt.Errorf("filter %s: %w", Quote(f.Description), err)
		}
		p.filters = more
	}
	r.filters.to = uint16(len(p.filters))
	if c.covers(r, inet.V4) && c.covers(r, inet.V6) {
		p.filters, r.filters.to = p.filters[:r.filters.from], r.filters.from
	}
	return nil
}

func (f *Filter) IsReference() bool { return f.Description == "" && f.Tos == 0 && f.Id != nil }

func (s *Session) filterByID(id uint32) *Filter {
	for _, d := range s.Pdrs {
		for _, f := range d.Filters {
			if f.Id != nil && *f.Id == id && !f.IsReference() {
				return f
			}
		}
	}
	return nil
}

func (c *Compiler) setPolicing(r *Rule, d *PDR) error {
	limits := r.Limits[:0]
	for _, id := range d.QerIds {
		index := slices.IndexFunc(c.session.Qers, func(p *QER) bool { return p.Id == id })
		if index < 0 {
			return fmt.Errorf("the session has no QoS rule %d", id)
		}
		police := c.session.Qers[index]
		kbps, closed := police.MaxDownlinkKbps, police.DownlinkClosed
		if r.Direction == Uplink {
			kbps, closed = police.MaxUplinkKbps, police.UplinkClosed
		}
		// Where the session's rule and the flow's both have a QFI, the flow's comes last.
		if r.QFI = cmp.Or(uint8(police.Qfi), r.QFI); closed {
			r.Action = GateClosed
		}
		if kbps == 0 {
			continue
		}
		if limit := (Limit{8e6 / float32(kbps), uint8(index + 1)}); !slices.Contains(limits, limit) {
			if len(limits) == MaxLimits {
				return fmt.Errorf("it has more than %d bit rates", MaxLimits)
			}
			limits = append(limits, limit)
		}
	}
	return nil
}

func (c *Compiler) setCounting(r *Rule, d *PDR, forward *FAR) error {
	for _, id := range d.UrrIds {
		count := ByID(c.session.Urrs, id)
		switch {
		case count == nil:
			return fmt.Errorf("the session has no usage rule %d", id)
		case count.Exhausted:
			r.Action = OverQuota
		}
		if !count.Paused {
			if r.Passed |= 1 << count.Account; count.BeforePolicing {
				r.Policed |= 1 << count.Account
			}
		}
	}
	// Signalling with the SMF is not the subscriber's traffic, unless the SMF counts it.
	if r.Passed != 0 || d.Source != Interface_INTERFACE_CP_FUNCTION && forward.Destination != Interface_INTERFACE_CP_FUNCTION {
		r.Passed, r.Policed = r.Passed|1<<PassedAccount, r.Policed|1<<PolicedAccount
	}
	return nil
}

// ByID returns the rule with an ID, or nil.
func ByID[R interface{ GetId() uint32 }](rules []R, id uint32) (none R) {
	if i := slices.IndexFunc(rules, func(rule R) bool { return rule.GetId() == id }); i >= 0 {
		return rules[i]
	}
	return none
}

func NetipAddress(raw []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(raw)
	return a
}

func address(raw []byte) inet.Addr { return inet.AddrFrom(NetipAddress(raw)) }

// Route is the stored form of a prefix.
func Route(prefix netip.Prefix) []byte {
	return append(prefix.Masked().Addr().AsSlice(), byte(prefix.Bits()))
}

func RoutePrefix(raw []byte) netip.Prefix {
	last := len(raw) - 1
	return netip.PrefixFrom(NetipAddress(raw[:last]), int(raw[last]))
}
