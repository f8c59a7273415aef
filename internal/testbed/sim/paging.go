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
	// idleUECount is enough for every node of a small cluster to handle some idle UEs.
	idleUECount = 16
	// reportTimeout gives a gateway time to retransmit a report a few times.
	reportTimeout = 10 * time.Second
)

// IdleUEs are extra UEs, beside a Load's subscribers, whose sessions are idle. They test
// buffering and paging.
type IdleUEs struct {
	smf      *SMF
	sessions [idleUECount]*smf.Session
}

// Paging is the result of sending one downlink packet to each idle UE.
type Paging struct {
	Idle      int `json:"idle"`
	Paged     int `json:"paged"`     // UEs for which a Downlink Data Report came
	Delivered int `json:"delivered"` // buffered packets that arrived after the UE was activated
}

// idleUE returns the subscriber index and the profile of the i-th idle UE.
func idleUE(i int) (index int, profile ueProfile) {
	return MaxSessions + i, profileOf(MaxSessions+i, "ipv4")
}

// EstablishIdleUEs establishes sessions for a few extra UEs, and makes them idle.
func (s *SMF) EstablishIdleUEs(ctx context.Context) (*IdleUEs, error) {
	ues := &IdleUEs{smf: s}
	err := concurrently(ctx, idleUECount, outstandingRequests, func(ctx context.Context, i int) error {
		index, profile := idleUE(i)
		session := profile.idleSession(s.client, index, 0)
		session.Downlink = smf.TunnelAt(profile.ran.Netip(), downlinkTEID(index, 0))
		ues.sessions[i] = session
		_, err := s.client.Establish(ctx, session)
		if err == nil {
			_, err = s.client.Idle(ctx, session)
		}
		return err
	})
	return ues, err
}

// Page sends each idle UE a packet. It activates each UE that the gateway then reports, with a new tunnel,
// and expects the packet there. Last, it deletes the sessions. The Load's traffic must have stopped.
func (ues *IdleUEs) Page(ctx context.Context) (result Paging, err error) {
	client, checker := ues.smf.client, newChecker(ues.smf.load.endpoint)
	packets := map[uint64][]byte{}
	for i, session := range ues.sessions {
		index, profile := idleUE(i)
		packets[session.SEID] = probe{subscriber: uint32(index), size: minSize}.put(make([]byte, minSize), &profile, sentTTL)
		checker.endpoint.sendDownlink(inet.V4, packets[session.SEID])
	}
	checker.endpoint.flush()
	paged := ues.awaitReports(ctx)
	for i, session := range ues.sessions {
		if index, profile := idleUE(i); paged[session.SEID] && err == nil {
			packet, teid := packets[session.SEID], downlinkTEID(index, 1) // generation 1 is a new tunnel
			setTTL(packet, inet.V4, arrivedTTL)
			checker.expect(packet, egress{
				gateway: inet.AddrFrom(session.Uplink.V4), destination: profile.ran, teid: teid, qfi: profile.qfi, direction: gtpu.Downlink,
			})
			_, err = client.Activate(ctx, session, smf.TunnelAt(profile.ran.Netip(), teid))
		}
	}
	checker.awaitAtMost(0)
	result = Paging{Idle: idleUECount, Paged: len(paged), Delivered: int(checker.tally().Delivered)}
	deleteErr := concurrently(ctx, idleUECount, outstandingRequests, func(ctx context.Context, i int) error {
		_, err := client.Delete(ctx, ues.sessions[i])
		return err
	})
	return result, errors.Join(err, deleteErr)
}

// awaitReports waits for each idle UE's Downlink Data Report, and returns the SEIDs reported in time.
func (ues *IdleUEs) awaitReports(ctx context.Context) map[uint64]bool {
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	paged := map[uint64]bool{}
	for len(paged) < idleUECount && ctx.Err() == nil {
		select {
		case seid := <-ues.smf.dataReports:
			paged[seid] = true
		case <-ctx.Done():
		}
	}
	return paged
}
