package session

import (
	"net/netip"
	"slices"

	"github.com/bricks/bricks/internal/inet"
)

// Tunnel identifies the remote end of a GTP-U tunnel.
type Tunnel struct {
	Peer inet.Addr
	TEID uint32
}

// CaptureFilter lists the addresses and tunnels by which a packet capture recognises one UE's packets.
type CaptureFilter struct {
	Prefixes  []inet.Prefix // the UE's addresses and framed routes
	Instances []uint16      // the VLANs of the network instances that Prefixes are in; 0 is the default instance
	TEIDs     []uint32      // the local TEIDs of incoming tunnels
	Tunnels   []Tunnel      // the outgoing tunnels
}

// CaptureFilterOf returns the filter for an address that has no session. It covers the whole /64 of an IPv6 address.
func CaptureFilterOf(a netip.Addr, instance uint16) *CaptureFilter {
	prefix := inet.PrefixFrom(netip.PrefixFrom(a, min(a.BitLen(), 64)))
	return &CaptureFilter{Prefixes: []inet.Prefix{prefix}, Instances: []uint16{instance}}
}

// Has reports whether an address belongs to the UE or to one of its framed routes.
func (f *CaptureFilter) Has(a inet.Addr) bool {
	for i := range f.Prefixes {
		if f.Prefixes[i].Contains(a) {
			return true
		}
	}
	return false
}

// CaptureFilter returns the filter for the session that was compiled last.
func (c *Compiler) CaptureFilter() *CaptureFilter {
	f := &CaptureFilter{Prefixes: slices.Clone(c.program.prefixes[:c.allPrefixes.to])}
	for _, r := range c.program.Rules {
		if r.tunnelled {
			f.TEIDs = append(f.TEIDs, r.teid)
		} else {
			f.Instances = append(f.Instances, r.instance)
		}
		if r.Action == ToCore {
			f.Instances = append(f.Instances, r.Instance)
		} else if !r.Peer.IsZero() {
			f.Tunnels = append(f.Tunnels, Tunnel{Peer: r.Peer, TEID: r.TEID})
		}
	}
	return f
}
