package sim

import (
	"context"
	"errors"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/smf"
)

const (
	// sleepers are enough for every node of a small cluster to have some.
	sleepers = 16
	// reportPatience lets a gateway repeat a report a few times.
	reportPatience = 10 * time.Second
)

// Sleepers are idle subscribers beside a Load's.
type Sleepers struct {
	smf      *SMF
	sessions [sleepers]*smf.Session
}

// Paging is what became of one downlink packet for each idle subscriber.
type Paging struct {
	Idle      int `json:"idle"`
	Paged     int `json:"paged"`
	Delivered int `json:"delivered"`
}

func sleeper(i int) (index int, who profile) {
	return MaxSessions + i, profileOf(MaxSessions+i, "ipv4")
}

// Sleep attaches a few more subscribers, and lets them go idle.
func (s *SMF) Sleep(ctx context.Context) (*Sleepers, error) {
	z := &Sleepers{smf: s}
	return z, concurrently(ctx, sleepers, outstanding, func(ctx context.Context, i int) error {
		index, who := sleeper(i)
		session := who.idleSession(s.client, index, 0)
		session.Downlink, z.sessions[i] = smf.TunnelAt(who.ran.Netip(), downlinkTEID(index, 0)), session
		_, err := s.client.Establish(ctx, session)
		if err == nil {
			_, err = s.client.Idle(ctx, session)
		}
		return err
	})
}

// Page sends each a packet, gives those that the gateway then reports a new tunnel,
// looks for the packet there, and deletes them. The Load's traffic must have stopped.
func (z *Sleepers) Page(ctx context.Context) (result Paging, err error) {
	client, wire := z.smf.client, newChecker(z.smf.load.endpoint)
	packets := map[uint64][]byte{}
	for i, session := range z.sessions {
		index, who := sleeper(i)
		packets[session.SEID] = probe{subscriber: uint32(index), size: minSize}.put(make([]byte, minSize), &who, sentTTL)
		wire.endpoint.sendDownlink(inet.V4, packets[session.SEID])
	}
	wire.endpoint.flush()
	paged := z.awaitPages(ctx)
	for i, session := range z.sessions {
		if index, who := sleeper(i); paged[session.SEID] && err == nil {
			packet, teid := packets[session.SEID], downlinkTEID(index, 1)
			setTTL(packet, inet.V4, arrivedTTL)
			wire.expect(packet, outlet{inet.AddrFrom(session.Uplink.V4), who.ran, teid, who.qfi, gtpu.Downlink})
			_, err = client.Activate(ctx, session, smf.TunnelAt(who.ran.Netip(), teid))
		}
	}
	wire.awaitAtMost(0)
	return Paging{sleepers, len(paged), int(wire.tally().Delivered)}, errors.Join(err,
		concurrently(ctx, sleepers, outstanding, func(ctx context.Context, i int) error {
			_, err := client.Delete(ctx, z.sessions[i])
			return err
		}))
}

func (z *Sleepers) awaitPages(ctx context.Context) map[uint64]bool {
	ctx, cancel := context.WithTimeout(ctx, reportPatience)
	defer cancel()
	paged := map[uint64]bool{}
	for len(paged) < sleepers && ctx.Err() == nil {
		select {
		case seid := <-z.smf.pages:
			paged[seid] = true
		case <-ctx.Done():
		}
	}
	return paged
}
