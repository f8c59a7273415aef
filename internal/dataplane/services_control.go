package dataplane

import (
	"bytes"
	"errors"

	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/link"
)

// This file answers the control plane's queries about services, which are addresses that are balanced over back ends.
// Each revision of a service needs a lookup table that is the same on all nodes. One node builds the table, and the
// others install its images, which are the table in serialised form. The services' packets are in services.go.

// listServices says of each service's current revision whether it has its table.
func (f *Forwarder) listServices() map[link.ServiceRevision]bool {
	hasTable := map[link.ServiceRevision]bool{}
	for address, pool := range f.balancer.Directory().Services() {
		hasTable[link.ServiceRevision{Address: address, Revision: pool.Revision}] = pool.Table() != nil
	}
	return hasTable
}

// poolOf returns the balancer's pool of back ends for a service, or nil unless the pool has that very revision.
func (f *Forwarder) poolOf(service link.ServiceRevision) *balancer.Pool {
	if pool := f.balancer.Directory().Service(service.Address); pool != nil && pool.Revision == service.Revision {
		return pool
	}
	return nil
}

// serviceTable returns the images of a service's table, which it builds if need be.
func (f *Forwarder) serviceTable(service link.ServiceRevision) [][]byte {
	pool := f.poolOf(service)
	if pool == nil {
		return nil
	}
	f.serviceTableMutex.Lock()
	defer f.serviceTableMutex.Unlock()
	if pool.Table() == nil {
		_ = pool.InstallTable(f.balancer.ExportTable(pool)) // fails only for another node's images
	}
	return cloneImages(pool.Table().Images)
}

// installServiceTable gives a service the table that another node has built.
func (f *Forwarder) installServiceTable(service link.ServiceRevision, images [][]byte) error {
	pool := f.poolOf(service)
	if pool == nil {
		return errors.New("the node has another revision of the service")
	}
	return pool.InstallTable(cloneImages(images))
}

// cloneImages copies a table's images, since a message must share no memory with the forwarder.
func cloneImages(images [][]byte) (clones [][]byte) {
	for _, image := range images {
		clones = append(clones, bytes.Clone(image))
	}
	return clones
}

// takeAnnouncementLoss reports, once, that another node's announcements of connections were lost, and how far back the
// loss may reach. A node announces each new connection, so that any node can translate the connection's packets.
func (f *Forwarder) takeAnnouncementLoss() link.AnnouncementLoss {
	now := f.now()
	from, since, lost := f.balancer.TakeLoss(now)
	return link.AnnouncementLoss{Lost: lost, From: from, Within: now - since + balancer.CopyMargin}
}
