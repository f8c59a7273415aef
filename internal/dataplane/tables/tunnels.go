package tables

import (
	"maps"
	"slices"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
)

// tunnelIndex lists the outgoing GTP-U tunnels of the node's PFCP sessions. The control plane needs it to
// find the session that an Error Indication is about, and the peers to which it must send Echo Requests.
type tunnelIndex struct {
	senders map[session.Tunnel]uint32 // the index of the session that named each tunnel last
	paths   map[link.Path]int         // the number of rules that use each path
}

func newTunnelIndex() tunnelIndex {
	return tunnelIndex{map[session.Tunnel]uint32{}, map[link.Path]int{}}
}

// eachTunnel calls visit for every rule that sends into a tunnel, except for tunnels to the SMF.
func (p *Program) eachTunnel(visit func(session.Tunnel, link.Path)) {
	for i := range p.Rules {
		if r := &p.Rules[i]; !r.Peer.IsZero() && !r.ToControl {
			visit(session.Tunnel{Peer: r.Peer, TEID: r.TEID}, link.Path{Peer: r.Peer, Association: p.Association})
		}
	}
}

func (ti *tunnelIndex) add(p *Program) {
	p.eachTunnel(func(tunnel session.Tunnel, path link.Path) {
		ti.senders[tunnel] = p.Index
		ti.paths[path]++
	})
}

func (ti *tunnelIndex) remove(p *Program) {
	p.eachTunnel(func(tunnel session.Tunnel, path link.Path) {
		if ti.senders[tunnel] == p.Index {
			delete(ti.senders, tunnel)
		}
		ti.paths[path]--
		if ti.paths[path] == 0 {
			delete(ti.paths, path)
		}
	})
}

// FindSender returns the PFCP session that sends into a tunnel, and the session's slot (failover group).
func (t *Tables) FindSender(tunnel session.Tunnel) (owner link.Owner, slot uint8, found bool) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	index, found := t.tunnels.senders[tunnel]
	if !found {
		return owner, 0, false
	}
	return t.programs.get(index).Owner, t.sessions.Items[index].slot, true
}

// ListPaths returns the GTP-U peers of the node's PFCP sessions.
func (t *Tables) ListPaths() []link.Path {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return slices.Collect(maps.Keys(t.tunnels.paths))
}
