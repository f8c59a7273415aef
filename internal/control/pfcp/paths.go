package pfcp

import (
	"context"
	"slices"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/gtppath"
	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
)

// Package gtppath finds the GTP-U paths that have failed or recovered. This file gives gtppath the paths of the whole
// cluster, and reports the changes to the SMFs in Node Report Requests (TS 29.244, 6.2.9).

const (
	// pathPollInterval is how often a node checks whether a round of Echo Requests is due.
	pathPollInterval = 100 * time.Millisecond
	// listPathsTimeout bounds the time for collecting the paths from all nodes.
	listPathsTimeout = 3 * time.Second
	// maxPeersPerReport keeps a Node Report Request within one packet.
	maxPeersPerReport = 64
)

// monitorPaths probes the GTP-U paths once in each echo interval, while this node holds the PFCP address.
func (s *Server) monitorPaths(ctx context.Context) {
	lastRound := time.Now()
	for pause.For(ctx, pathPollInterval) {
		interval := s.state().EchoInterval
		switch {
		case !s.HoldsAddress():
			lastRound = time.Now()
		case time.Since(lastRound) >= interval:
			lastRound = time.Now()
			round := gtppath.Round{Paths: s.listPaths(ctx), Sequence: uint16(s.Sequence()), Interval: interval}
			s.reportPathChanges(ctx, s.paths.Probe(ctx, s.Forwarder, round))
		}
	}
}

// listPaths asks every serving node for the GTP-U peers of its sessions. It leaves out the cluster's own addresses.
func (s *Server) listPaths(ctx context.Context) (paths []link.Path) {
	ctx, cancel := context.WithTimeout(ctx, listPathsTimeout)
	defer cancel()
	cluster := s.state()
	for _, member := range cluster.meta.Members {
		if !s.Serving().Has(member.Node()) {
			continue
		}
		// An error loses no path, because each session is on two nodes: the one that forwards it, and a standby.
		response, _ := pfcppb.NewRelayClient(s.RIB.Connection(member)).ListPaths(ctx, &pfcppb.ListPathsRequest{})
		for _, path := range response.GetPaths() {
			if peer := inetAddress(path.Peer); !slices.Contains(cluster.GTPU, peer.Netip()) {
				paths = append(paths, link.Path{Peer: peer, Association: path.Association})
			}
		}
	}
	return paths
}

// reportPathChanges tells each SMF which of its sessions' paths have failed or recovered (TS 29.244, 7.4.5.1).
func (s *Server) reportPathChanges(ctx context.Context, changes []gtppath.Change) {
	failed, recovered := map[uint32][]inet.Addr{}, map[uint32][]inet.Addr{} // the peers, by association
	for _, change := range changes {
		s.sampledLog.Warn().Stringer("peer", change.Peer).Bool("answers", !change.Failed).Msg("a GTP-U path has changed")
		peers := recovered
		if change.Failed {
			peers = failed
		}
		for _, association := range change.Associations {
			peers[association] = append(peers[association], change.Peer)
		}
	}
	const pathFailure, pathRecovery = 0x01, 0x02 // UPFR and UPRR of the Node Report Type (TS 29.244, 8.2.69)
	s.sendNodeReports(ctx, pathFailure, ie.UserPlanePathFailureReport, failed)
	s.sendNodeReports(ctx, pathRecovery, ie.UserPlanePathRecoveryReport, recovered)
}

// sendNodeReports sends each association its peers, listed in a grouped IE of type ieType. It does not wait for responses.
func (s *Server) sendNodeReports(ctx context.Context, reportType uint8, ieType uint16, byAssociation map[uint32][]inet.Addr) {
	for association, peers := range byAssociation {
		for chunk := range slices.Chunk(peers, maxPeersPerReport) {
			var peerIEs []*ie.IE
			for _, peer := range chunk {
				peerIEs = append(peerIEs, newRemoteGTPUPeer(peer))
			}
			report := encode(message.MsgTypeNodeReportRequest, noSEID, s.Sequence(),
				s.state().nodeID(), ie.NewNodeReportType(reportType), newGroupedIE(ieType, peerIEs...))
			s.tasks.Go(func() { _, _ = s.requestViaHolder(ctx, association, report) }) // many SMFs never answer a Node Report
		}
	}
}

// newRemoteGTPUPeer returns a Remote GTP-U Peer IE (TS 29.244, 8.2.70).
func newRemoteGTPUPeer(peer inet.Addr) *ie.IE {
	const hasV6, hasV4 = 0x01, 0x02
	flags := bitIf(peer.Is4(), hasV4) | bitIf(!peer.Is4(), hasV6)
	return ie.New(ie.RemoteGTPUPeer, append([]byte{flags}, peer.Netip().AsSlice()...))
}
