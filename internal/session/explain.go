package session

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// Tunnel is the far end of one.
type Tunnel struct {
	Peer inet.Addr
	TEID uint32
}

// CaptureFilter is what a subscriber's packets can be told by.
type CaptureFilter struct {
	Prefixes  []inet.Prefix // its addresses and routes
	Instances []uint16      // the networks that those are in
	TEIDs     []uint32      // of the tunnels that lead here
	Tunnels   []Tunnel      // those that lead away
}

// CaptureFilterOf is that of an address without a session.
func CaptureFilterOf(a netip.Addr, instance uint16) *CaptureFilter {
	return &CaptureFilter{Prefixes: []inet.Prefix{inet.PrefixFrom(netip.PrefixFrom(a, min(a.BitLen(), 64)))}, Instances: []uint16{instance}}
}

// Has reports whether an address is the subscriber's.
func (f *CaptureFilter) Has(a inet.Addr) bool {
	for i := range f.Prefixes {
		if f.Prefixes[i].Contains(a) {
			return true
		}
	}
	return false
}

// CaptureFilter is that of the compiled session.
func (c *Compiler) CaptureFilter() *CaptureFilter {
	f := &CaptureFilter{Prefixes: slices.Clone(c.program.prefixes[:c.everyUE.to])}
	for _, r := range c.program.Rules {
		if r.tunnelled {
			f.TEIDs = append(f.TEIDs, r.teid)
		} else {
			f.Instances = append(f.Instances, r.instance)
		}
		if r.Action == ToCore {
			f.Instances = append(f.Instances, r.Instance)
		} else if !r.Peer.IsZero() {
			f.Tunnels = append(f.Tunnels, Tunnel{r.Peer, r.TEID})
		}
	}
	return f
}

// Candidate is a compiled rule that a packet may meet, and the PDR that it came from.
type Candidate struct {
	Rule *Rule
	PDR  *PDR
}

// Explain lists the compiled session's rules that a key's packets may meet, in order.
func (c *Compiler) Explain(key keyhash.Key) (way Direction, rules []Candidate) {
	a, hasAddress := AddressIn(key)
	for i := range c.program.Rules {
		r := &c.program.Rules[i]
		concerns := key == TunnelKey(r.teid)
		if !r.tunnelled {
			concerns = key.Hi&kindMask != kindTEID && r.takes(&Packet{Instance: uint16(key.Hi >> instanceShift)}) &&
				(!hasAddress || c.program.Owns(r, a) && c.admits(r, a.Family()))
		}
		if !concerns {
			continue
		}
		if way, rules = r.Direction, append(rules, Candidate{r, c.detects[i]}); hasAddress && c.covers(r, a.Family()) {
			break
		}
	}
	return way, rules
}

// LowerLimit takes 0 for none.
func LowerLimit(a, b uint64) uint64 { return min(cmp.Or(a, b), cmp.Or(b, a)) }
