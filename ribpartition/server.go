package ribpartition

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"google.golang.org/grpc"

	"github.com/bricks/bricks/ribpartition/internal/recordstore"
	"github.com/bricks/bricks/ribpartition/internal/transport"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// streamWorkers is how many goroutines serve calls, on stacks that have grown already. Each incoming Feed stream occupies one.
const streamWorkers = 32

var errStarting = errors.New("the node is starting")

// peerServer implements the Peer gRPC service, which other nodes call. ribpb/peer.proto describes each call.
type peerServer struct {
	ribpb.UnimplementedPeerServer
	rib *RIB
}

func newPeerServer(r *RIB) *grpc.Server {
	server := grpc.NewServer(append(transport.ServerOptions(), grpc.WaitForHandlers(true), grpc.NumStreamWorkers(streamWorkers))...)
	ribpb.RegisterPeerServer(server, peerServer{rib: r})
	if r.config.Register != nil {
		r.config.Register(server)
	}
	return server
}

// checkShard fails unless this node has started and the shard, one of the raft groups that store records, exists.
func (r *RIB) checkShard(shard uint32) error {
	if !r.isStarted() {
		return errStarting
	}
	if int(shard) >= len(r.replicas) {
		return fmt.Errorf("there is no shard %d", shard)
	}
	return nil
}

// leaderOf returns this node's replica of a shard as leader, or an error if it does not lead the shard.
func (r *RIB) leaderOf(shard uint32) (*leader, error) {
	if err := r.checkShard(shard); err != nil {
		return nil, err
	}
	if replica := r.replicas[shard].Load(); replica != nil {
		if l := replica.leading(); l != nil {
			return l, nil
		}
	}
	return nil, errNotLeader
}

// Hello tells a node that is looking for its cluster who this node is, and whether a cluster exists.
func (s peerServer) Hello(context.Context, *ribpb.HelloRequest) (*ribpb.HelloResponse, error) {
	return s.rib.hello(), nil
}

// GetReport returns this node's health and replicas. The request may bring a newer description of the cluster.
func (s peerServer) GetReport(_ context.Context, request *ribpb.ReportRequest) (*ribpb.Report, error) {
	if s.rib.isStarted() && request.Meta.GetClusterId() == s.rib.Meta().ClusterId {
		s.rib.installMeta(request.Meta)
	}
	return s.rib.report(), nil
}

// Feed applies a shard leader's stream of updates to this node's tables.
func (s peerServer) Feed(stream ribpb.Peer_FeedServer) error {
	hello, err := stream.Recv()
	if err == nil {
		err = s.rib.checkShard(hello.Shard)
	}
	if err != nil {
		return err
	}
	return s.rib.subscriptions[hello.Shard].serve(hello, stream)
}

// SwapMeta replaces the cluster's description, if the request has its next version.
func (s peerServer) SwapMeta(ctx context.Context, request *ribpb.SwapMetaRequest) (*ribpb.SwapMetaResponse, error) {
	return s.rib.metaGroup.swap(ctx, request.Next)
}

// Propose commits a batch of writes to a shard that this node leads, and returns the outcome of each.
func (s peerServer) Propose(ctx context.Context, proposal *ribpb.Proposal) (*ribpb.ProposeResponse, error) {
	l, err := s.rib.leaderOf(proposal.Shard)
	if err != nil {
		return nil, err
	}
	outcomes, err := l.propose(ctx, proposal)
	response := &ribpb.ProposeResponse{Outcomes: make([]*ribpb.Outcome, len(outcomes))}
	for i, outcome := range outcomes {
		response.Outcomes[i] = outcome.message()
		if ids := proposal.Ops[i].Ids; len(ids) > 0 {
			response.Tallies = append(response.Tallies, l.tallies(ids)...)
		}
	}
	return response, err
}

// Read returns records by ID, the stored replies to earlier writes, and the owners of lookup keys, all as of one
// moment.
func (s peerServer) Read(ctx context.Context, request *ribpb.ReadRequest) (*ribpb.Records, error) {
	l, err := s.rib.leaderOf(request.Shard)
	if err != nil {
		return nil, err
	}
	response := &ribpb.Records{}
	return response, l.read(ctx, func(state *state) {
		for _, id := range request.Ids {
			response.Records = append(response.Records, state.records.Get(id))
		}
		for _, receipt := range request.Receipts {
			response.Replies = append(response.Replies, state.receipts.find(receipt).GetReply())
		}
		for _, key := range hashesIn(request.Key) {
			if to, taken := state.ownerOf(key); taken {
				response.Claims = append(response.Claims, to.claim(key))
			}
		}
	})
}

// List streams a shard's records, and then its claims: its entries for keys whose records are elsewhere, or not
// stored yet.
func (s peerServer) List(request *ribpb.ShardRequest, stream ribpb.Peer_ListServer) error {
	l, err := s.rib.leaderOf(request.Shard)
	if err != nil {
		return err
	}
	var records iter.Seq[Record]
	var claims []*ribpb.Claim
	if err := l.read(stream.Context(), func(state *state) { records, claims = state.records.All(), state.allClaims() }); err != nil {
		return err
	}
	for part := range recordstore.Packs(records, anyRecord) {
		if err := stream.Send(&ribpb.Records{Pack: part}); err != nil {
			return err
		}
	}
	for part := range slices.Chunk(claims, recordsPerPart) {
		if err := stream.Send(&ribpb.Records{Claims: part}); err != nil {
			return err
		}
	}
	return nil
}

// Audit makes every node compare its tables with a shard.
func (s peerServer) Audit(ctx context.Context, request *ribpb.ShardRequest) (*ribpb.AuditResponse, error) {
	l, err := s.rib.leaderOf(request.Shard)
	if err != nil {
		return nil, err
	}
	differences, err := l.publisher.audit(ctx)
	return &ribpb.AuditResponse{Differences: differences}, err
}
