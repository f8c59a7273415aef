package ribpartition

import (
	"context"
	"net"
	"slices"
	"strings"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/bricks/bricks/ribpartition/ribpb"
)

const (
	// maxPeerMessage holds the GPT segment of a shard of some 100 million keys.
	maxPeerMessage = 256 << 20
	// peerWindow is fixed: gRPC's own estimate costs a ping with every message.
	peerWindow = 4 << 20
)

// peers keeps one gRPC connection for each raft address.
type peers struct {
	mutex       sync.Mutex
	connections map[string]*grpc.ClientConn
}

// Connection leads to the services that a member registered; see Config.Register.
func (r *RIB) Connection(member *ribpb.Member) grpc.ClientConnInterface {
	return r.connection(raftAddress(member))
}

func (r *RIB) client(member *ribpb.Member) ribpb.PeerClient {
	return ribpb.NewPeerClient(r.Connection(member))
}

func (r *RIB) connection(target string) *grpc.ClientConn {
	p := &r.peers
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if p.connections == nil {
		p.connections = map[string]*grpc.ClientConn{}
	}
	if p.connections[target] == nil {
		// NewClient fails only for a bad target or options, and these are constant.
		p.connections[target], _ = grpc.NewClient("passthrough:///peer",
			grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return r.mux.connect(ctx, grpcStream, target) }),
			grpc.WithConnectParams(grpc.ConnectParams{
				Backoff: backoff.Config{BaseDelay: redialAfter, Multiplier: 1, MaxDelay: redialAfter}, MinConnectTimeout: handshakeTimeout,
			}),
			grpc.WithStaticStreamWindowSize(peerWindow), grpc.WithStaticConnWindowSize(4*peerWindow),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxPeerMessage)))
	}
	return p.connections[target]
}

// prune stops dialling incarnations that are no more.
func (p *peers) prune(meta *ribpb.Meta) {
	p.closeIf(func(target string) bool {
		return !slices.ContainsFunc(meta.Members, func(m *ribpb.Member) bool { return strings.HasSuffix(raftAddress(m), target) })
	})
}

func (p *peers) close() { p.closeIf(func(string) bool { return true }) }

func (p *peers) closeIf(obsolete func(target string) bool) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for target, connection := range p.connections {
		if obsolete(target) {
			_ = connection.Close() // fails only if closed already
			delete(p.connections, target)
		}
	}
}
