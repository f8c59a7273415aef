package dataplane

import (
	"maps"
	"slices"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
)

// tunnels finds the sessions of SMFs by where they send to.
type tunnels struct {
	meters map[session.Tunnel]uint32 // of the session that named it last
	paths  map[link.Path]int         // counts rules
}

func newTunnels() tunnels { return tunnels{map[session.Tunnel]uint32{}, map[link.Path]int{}} }

func (p *program) eachTunnel(visit func(session.Tunnel, link.Path)) {
	for i := range p.Rules {
		if r := &p.Rules[i]; !r.Peer.IsZero() && !r.ToControl {
			visit(session.Tunnel{Peer: r.Peer, TEID: r.TEID}, link.Path{Peer: r.Peer, Association: p.Association})
		}
	}
}

func (t *tunnels) add(p *program) {
	p.eachTunnel(func(tunnel session.Tunnel, path link.Path) {
		t.meters[tunnel] = p.meter
		t.paths[path]++
	})
}

func (t *tunnels) remove(p *program) {
	p.eachTunnel(func(tunnel session.Tunnel, path link.Path) {
		if t.meters[tunnel] == p.meter {
			delete(t.meters, tunnel)
		}
		if t.paths[path]--; t.paths[path] == 0 {
			delete(t.paths, path)
		}
	})
}

// FindSender returns the session that sends into a tunnel, and its slot.
func (t *Tables) FindSender(tunnel session.Tunnel) (owner link.Owner, slot uint8, found bool) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	meter, found := t.tunnels.meters[tunnel]
	if !found {
		return owner, 0, false
	}
	return t.programs.get(meter).Owner, t.books.Items[meter].slot, true
}

// ListPaths lists those of the sessions here.
func (t *Tables) ListPaths() []link.Path {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return slices.Collect(maps.Keys(t.tunnels.paths))
}
