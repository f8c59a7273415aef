package ribpartition

import (
	"context"
	"net"
	"slices"
	"strings"

	"google.golang.org/grpc"

	"github.com/bricks/bricks/ribpartition/internal/transport"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// DialFunc connects to a peer's HOST:PORT.
type DialFunc func(ctx context.Context, address string) (net.Conn, error)

// DialTCP is the default DialFunc. It gives up soon on a peer that has gone silent: TCP's own retries back
// off so far that a healed network would go unnoticed for minutes.
func DialTCP(ctx context.Context, address string) (net.Conn, error) {
	return transport.DialTCP(ctx, address)
}

// raftAddress returns a member's INCARNATION@HOST:PORT. The incarnation is the ID of its data directory.
func raftAddress(member *ribpb.Member) string { return member.Incarnation + "@" + member.Address }

// Connection returns a gRPC connection to the services that a member registered; see Config.Register.
func (r *RIB) Connection(member *ribpb.Member) grpc.ClientConnInterface {
	return r.peers.Get(raftAddress(member))
}

func (r *RIB) client(member *ribpb.Member) ribpb.PeerClient {
	return ribpb.NewPeerClient(r.Connection(member))
}

// prunePeers closes the connections to addresses and incarnations that no member has any more.
func (r *RIB) prunePeers(meta *ribpb.Meta) {
	r.peers.CloseIf(func(target string) bool {
		return !slices.ContainsFunc(meta.Members, func(m *ribpb.Member) bool { return strings.HasSuffix(raftAddress(m), target) })
	})
}
