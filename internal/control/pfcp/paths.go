package pfcp

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
)

const (
	// An echo is sent up to echoTries times, echoTimeout apart or less.
	echoTries   = 3
	echoTimeout = 3 * time.Second
	// echoPace keeps the answers within what a data plane passes on.
	echoPace = 2 * time.Millisecond
	// peersPerReport keeps a Node Report within one packet.
	peersPerReport = 64
)

// paths is the holder's supervision of the tunnel peers of all SMFs' sessions.
type paths struct {
	mutex      sync.Mutex
	unanswered map[inet.Addr]bool // in this round
	silent     map[inet.Addr]bool // in the last
}

func (p *paths) answered(peer inet.Addr) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	delete(p.unanswered, peer)
}

func (p *paths) waitingFor() []inet.Addr {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	return slices.Collect(maps.Keys(p.unanswered))
}

func (p *paths) begin(users map[inet.Addr][]uint32) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.unanswered = map[inet.Addr]bool{}
	for peer := range users {
		p.unanswered[peer] = true
	}
}

func (p *paths) conclude() (silentBefore, silent map[inet.Addr]bool) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	silentBefore, p.silent, p.unanswered = p.silent, p.unanswered, nil
	return silentBefore, p.silent
}

func (p *paths) silentPeers() (peers []string) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for peer := range p.silent {
		peers = append(peers, peer.String())
	}
	slices.Sort(peers)
	return peers
}

func (s *Server) supervisePaths(ctx context.Context) {
	for last := time.Now(); pause.For(ctx, peersInterval); {
		if interval := s.state().EchoInterval; !s.Holds() {
			last = time.Now()
		} else if time.Since(last) >= interval {
			last = time.Now()
			s.probePaths(ctx, min(echoTimeout, interval/echoTries))
		}
	}
}

func (s *Server) probePaths(ctx context.Context, timeout time.Duration) {
	users := s.listPaths(ctx)
	s.paths.begin(users)
	sequence := uint16(s.Sequence())
	for try := 0; try < echoTries && len(s.paths.waitingFor()) > 0; try++ {
		for _, peer := range s.paths.waitingFor() {
			if s.Forwarder.Order(ctx, link.SendEcho{Peer: peer, Sequence: sequence}) != nil || !pause.For(ctx, echoPace) {
				return
			}
		}
		if !pause.For(ctx, timeout) {
			return
		}
	}
	silentBefore, silent := s.paths.conclude()
	failed, recovered := map[uint32][]inet.Addr{}, map[uint32][]inet.Addr{}
	for peer, associations := range users {
		if silent[peer] == silentBefore[peer] {
			continue
		}
		s.noisy.Warn().Stringer("peer", peer).Bool("answers", !silent[peer]).Msg("a GTP-U path has changed")
		news := map[bool]map[uint32][]inet.Addr{true: failed, false: recovered}[silent[peer]]
		for _, association := range associations {
			news[association] = append(news[association], peer)
		}
	}
	const pathFailure, pathRecovery = 0x01, 0x02
	s.reportPaths(ctx, pathFailure, ie.UserPlanePathFailureReport, failed)
	s.reportPaths(ctx, pathRecovery, ie.UserPlanePathRecoveryReport, recovered)
}

// listPaths returns each tunnel peer with the associations that use it.
func (s *Server) listPaths(ctx context.Context) map[inet.Addr][]uint32 {
	ctx, cancel := context.WithTimeout(ctx, echoTimeout)
	defer cancel()
	now, users := s.state(), map[inet.Addr][]uint32{}
	for _, member := range now.meta.Members {
		if !s.Serving().Has(member.Node()) {
			continue
		}
		// If a node does not answer, the other holders of its sessions do.
		response, _ := pfcppb.NewRelayClient(s.RIB.Connection(member)).ListPaths(ctx, &pfcppb.ListPathsRequest{})
		for _, path := range response.GetPaths() {
			peer := addrOf(path.Peer)
			if !slices.Contains(now.GTPU, peer.Netip()) && !slices.Contains(users[peer], path.Association) {
				users[peer] = append(users[peer], path.Association)
			}
		}
	}
	return users
}

func (s *Server) reportPaths(ctx context.Context, kind uint8, ieType uint16, byAssociation map[uint32][]inet.Addr) {
	const peerV6, peerV4 = 0x01, 0x02
	for association, peers := range byAssociation {
		for part := range slices.Chunk(peers, peersPerReport) {
			var listed []*ie.IE
			for _, peer := range part {
				flags := flag(peer.Is4(), peerV4) | flag(!peer.Is4(), peerV6)
				listed = append(listed, ie.New(ie.RemoteGTPUPeer, append([]byte{flags}, peer.Netip().AsSlice()...)))
			}
			content := encode(message.MsgTypeNodeReportRequest, 0, s.Sequence(),
				s.state().nodeID(), ie.NewNodeReportType(kind), grouped(ieType, listed...))
			s.tasks.Go(func() { _, _ = s.tell(ctx, association, content) }) // many SMFs never answer one
		}
	}
}
