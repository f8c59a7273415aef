package dataplane

import (
	"bytes"
	"errors"
	"time"

	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/link"
)

// This file serves the control plane's queries about services. Their packets are in services.go.

// now is the clock that workers and the balancer go by.
func (p *Forwarder) now() time.Duration { return time.Since(p.epoch) }

// listServices says of each service's current revision whether it has its table.
func (p *Forwarder) listServices() map[link.ServiceRevision]bool {
	hasTable := map[link.ServiceRevision]bool{}
	for address, pool := range p.balancer.Directory().Services() {
		hasTable[link.ServiceRevision{Address: address, Revision: pool.Revision}] = pool.Table() != nil
	}
	return hasTable
}

// poolOf returns nil unless the balancer has that very revision of the service.
func (p *Forwarder) poolOf(service link.ServiceRevision) *balancer.Pool {
	if pool := p.balancer.Directory().Service(service.Address); pool != nil && pool.Revision == service.Revision {
		return pool
	}
	return nil
}

// serviceTable returns the images of a service's table, which it builds if need be.
func (p *Forwarder) serviceTable(service link.ServiceRevision) [][]byte {
	pool := p.poolOf(service)
	if pool == nil {
		return nil
	}
	p.building.Lock()
	defer p.building.Unlock()
	if pool.Table() == nil {
		_ = pool.Install(p.balancer.Export(pool)) // fails only for another node's images
	}
	return cloneImages(pool.Table().Images)
}

func (p *Forwarder) installServiceTable(service link.ServiceRevision, images [][]byte) error {
	pool := p.poolOf(service)
	if pool == nil {
		return errors.New("the node has another revision of the service")
	}
	return pool.Install(cloneImages(images))
}

func cloneImages(images [][]byte) (clones [][]byte) {
	for _, image := range images {
		clones = append(clones, bytes.Clone(image))
	}
	return clones
}

func (p *Forwarder) takeAnnouncementLoss() link.AnnouncementLoss {
	now := p.now()
	from, since, lost := p.balancer.TakeLoss(now)
	return link.AnnouncementLoss{Lost: lost, From: from, Within: now - since + balancer.CopyMargin}
}
