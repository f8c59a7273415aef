// Package gtppath detects the failure and recovery of GTP-U paths, by Echo Requests (TS 29.281, 7.2.1).
//
// A path leads from the cluster to a GTP-U peer: a base station (N3, S1-U), another gateway (N9, S5/S8-U) or an SMF.
// A [Monitor] checks paths in rounds, and remembers which peers did not answer. Its caller:
//
//   - calls [Monitor.Probe] for each round, with the paths that sessions use.
//   - passes each Echo Response that the forwarder receives to [Monitor.EchoAnswered], from another goroutine.
//   - tells the SMFs of the changes that Probe returns.
//
// The package starts no goroutine, and sends packets only through the forwarder.
package gtppath

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
)

const (
	// maxEchoes is how many Echo Requests a peer gets in one round before its path has failed (N3-REQUESTS).
	maxEchoes = 3
	// maxEchoTimeout is the longest wait for an Echo Response (T3-RESPONSE).
	maxEchoTimeout = 3 * time.Second
	// echoSpacing is the time between two Echo Requests. It keeps the responses within the rate that a forwarder accepts.
	echoSpacing = 2 * time.Millisecond
)

// Forwarder is the part of a [link.Forwarder] that sends Echo Requests.
type Forwarder interface {
	Order(ctx context.Context, order link.Order) error
}

// Round describes one check of all paths.
type Round struct {
	// Paths lists each peer with a PFCP association whose sessions use it. It may have duplicates.
	Paths []link.Path
	// Sequence is the GTP-U sequence number of the round's Echo Requests.
	Sequence uint16
	// Interval is the time between rounds. A short interval shortens the wait for responses, so that all waits fit in it.
	Interval time.Duration
}

// Change says that the path to a peer has failed or recovered since the previous round.
type Change struct {
	Peer         inet.Addr
	Failed       bool     // false if the path has recovered
	Associations []uint32 // the numbers of the PFCP associations whose sessions use the peer
}

// Monitor keeps the state of the GTP-U paths. The zero value is ready to use, and takes every path to be working.
// Its methods may be called concurrently, but only one Probe may run at a time.
type Monitor struct {
	mutex      sync.Mutex
	unanswered map[inet.Addr]bool // the peers that have not yet answered in the current round
	failed     map[inet.Addr]bool // the peers that did not answer in the last complete round
}

// Probe runs one round, and returns the changes in no particular order. A peer that the round does not list is
// forgotten without a Change. If ctx ends or the forwarder fails, Probe abandons the round, and no path changes its state.
func (m *Monitor) Probe(ctx context.Context, forwarder Forwarder, round Round) (changes []Change) {
	associations := associationsByPeer(round.Paths)
	m.beginRound(associations)
	completed := m.sendEchoes(ctx, forwarder, round)
	if !completed {
		return nil
	}
	failedBefore, failed := m.endRound()
	for peer, numbers := range associations {
		if failed[peer] != failedBefore[peer] {
			changes = append(changes, Change{Peer: peer, Failed: failed[peer], Associations: numbers})
		}
	}
	return changes
}

// EchoAnswered records an Echo Response from a peer (TS 29.281, 7.2.2). It has no effect between rounds.
func (m *Monitor) EchoAnswered(peer inet.Addr) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	delete(m.unanswered, peer)
}

// FailedPeers returns the addresses of the peers that did not answer in the last complete round, sorted as text.
func (m *Monitor) FailedPeers() (peers []string) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	for peer := range m.failed {
		peers = append(peers, peer.String())
	}
	slices.Sort(peers)
	return peers
}

// associationsByPeer returns each peer with the distinct associations that use it.
func associationsByPeer(paths []link.Path) map[inet.Addr][]uint32 {
	associations := map[inet.Addr][]uint32{}
	for _, path := range paths {
		if !slices.Contains(associations[path.Peer], path.Association) {
			associations[path.Peer] = append(associations[path.Peer], path.Association)
		}
	}
	return associations
}

// sendEchoes sends Echo Requests to each peer until the peer has answered or has had maxEchoes of them.
func (m *Monitor) sendEchoes(ctx context.Context, forwarder Forwarder, round Round) (completed bool) {
	timeout := min(maxEchoTimeout, round.Interval/maxEchoes)
	for range maxEchoes {
		peers := m.unansweredPeers()
		if len(peers) == 0 {
			break
		}
		for _, peer := range peers {
			if err := forwarder.Order(ctx, link.SendEcho{Peer: peer, Sequence: round.Sequence}); err != nil {
				return false
			}
			if !pause.For(ctx, echoSpacing) {
				return false
			}
		}
		if !pause.For(ctx, timeout) {
			return false
		}
	}
	return true
}

// beginRound marks each peer as unanswered.
func (m *Monitor) beginRound(peers map[inet.Addr][]uint32) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.unanswered = map[inet.Addr]bool{}
	for peer := range peers {
		m.unanswered[peer] = true
	}
}

// unansweredPeers returns the peers that have not yet answered in the current round.
func (m *Monitor) unansweredPeers() []inet.Addr {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	return slices.Collect(maps.Keys(m.unanswered))
}

// endRound declares the unanswered peers failed. The maps that it returns never change again.
func (m *Monitor) endRound() (failedBefore, failed map[inet.Addr]bool) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	failedBefore = m.failed
	m.failed, m.unanswered = m.unanswered, nil
	return failedBefore, m.failed
}
