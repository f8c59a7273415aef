package session

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// Tunnel is the far end of one.
type Tunnel struct {
	Peer inet.Addr
	TEID uint32
}

// Footprint is what a subscriber's packets can be told by.
type Footprint struct {
	Prefixes  []inet.Prefix // its addresses and routes
	Instances []uint16      // the networks that those are in
	TEIDs     []uint32      // of the tunnels that lead here
	Tunnels   []Tunnel      // those that lead away
}

// FootprintOf is that of an address without a session.
func FootprintOf(a netip.Addr, instance uint16) *Footprint {
	return &Footprint{Prefixes: []inet.Prefix{inet.PrefixFrom(netip.PrefixFrom(a, min(a.BitLen(), 64)))}, Instances: []uint16{instance}}
}

// Has reports whether an address is the subscriber's.
func (f *Footprint) Has(a inet.Addr) bool {
	for i := range f.Prefixes {
		if f.Prefixes[i].Contains(a) {
			return true
		}
	}
	return false
}

// Footprint is that of the compiled session.
func (c *Compiler) Footprint() *Footprint {
	f := &Footprint{Prefixes: slices.Clone(c.program.prefixes[:c.everyUE.to])}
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

// Explain lists the compiled session's rules that a key's packets may meet, in order.
func (c *Compiler) Explain(key keyhash.Key) (way Way, rules []*api.WayRule) {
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
		if way, rules = r.Way, append(rules, c.explain(r, c.detects[i])); hasAddress && c.covers(r, a.Family()) {
			break
		}
	}
	return way, rules
}

func (c *Compiler) explain(r *Rule, d *Detect) *api.WayRule {
	shown := &api.WayRule{Match: d.show(), Action: "drop"}
	switch r.Action {
	case ToAccess, Relay:
		shown.Action, shown.Peer, shown.Teid, shown.Qfi = "tunnel", r.Peer.String(), r.TEID, uint32(r.QFI)
	case ToCore:
		shown.Action = "to_core"
	case Buffer:
		shown.Action = map[bool]string{false: "buffer", true: "notify"}[r.Notify]
	case GateClosed:
		shown.Drop = "gate_closed"
	case OverQuota:
		shown.Drop = "over_quota"
	default:
		shown.Drop = "by_rule"
	}
	for _, id := range d.PoliceIds {
		police := ByID(c.session.Police, id)
		shown.MaxKbps = lowerLimit(shown.MaxKbps, [...]uint64{Down: police.MaxDownlinkKbps, Up: police.MaxUplinkKbps}[r.Way])
	}
	return shown
}

// lowerLimit takes 0 for none.
func lowerLimit(a, b uint64) uint64 { return min(cmp.Or(a, b), cmp.Or(b, a)) }
