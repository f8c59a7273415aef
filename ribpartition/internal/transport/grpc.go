package transport

import (
	"context"
	"net"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
)

const (
	// maxMessageSize fits the largest message, a segment of the global partition table, for some 100 million keys.
	maxMessageSize = 256 << 20
	// windowSize is a gRPC stream's flow-control window. It is fixed, because gRPC's own estimate costs a ping with every message.
	windowSize = 4 << 20
)

// ServerOptions returns the limits that a gRPC server needs to match a ClientPool's connections.
func ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.MaxRecvMsgSize(maxMessageSize), grpc.StaticStreamWindowSize(windowSize), grpc.StaticConnWindowSize(4 * windowSize),
	}
}

// ClientPool keeps one gRPC connection for each peer address. It is safe for concurrent use.
type ClientPool struct {
	mux *Mux

	mutex       sync.Mutex // guards connections
	connections map[string]*grpc.ClientConn
}

// NewClientPool returns an empty pool that dials through mux.
func NewClientPool(mux *Mux) *ClientPool {
	return &ClientPool{mux: mux, connections: map[string]*grpc.ClientConn{}}
}

// Get returns the connection to target, which is INCARNATION@HOST:PORT, or @HOST:PORT for
// any incarnation (the ID of a peer's data directory). It does not block: a new connection dials when it is first used.
func (p *ClientPool) Get(target string) *grpc.ClientConn {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if p.connections[target] == nil {
		// NewClient fails only for a bad target or options, and these are constant.
		p.connections[target], _ = grpc.NewClient("passthrough:///peer",
			grpc.WithTransportCredentials(insecure.NewCredentials()), // any TLS is in the Mux's listener and dial function
			grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return p.mux.connect(ctx, GRPCStream, target) }),
			grpc.WithConnectParams(grpc.ConnectParams{
				Backoff: backoff.Config{BaseDelay: redialAfter, Multiplier: 1, MaxDelay: redialAfter}, MinConnectTimeout: handshakeTimeout,
			}),
			grpc.WithStaticStreamWindowSize(windowSize), grpc.WithStaticConnWindowSize(4*windowSize),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessageSize)))
	}
	return p.connections[target]
}

// Close closes all connections.
func (p *ClientPool) Close() { p.CloseIf(func(string) bool { return true }) }

// CloseIf closes and forgets the connections whose target is obsolete.
func (p *ClientPool) CloseIf(obsolete func(target string) bool) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for target, connection := range p.connections {
		if obsolete(target) {
			_ = connection.Close() // fails only if closed already
			delete(p.connections, target)
		}
	}
}
