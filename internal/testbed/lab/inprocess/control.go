package inprocess

import (
	"cmp"
	"context"
	"net"
	"sync"
	"syscall"
	"time"

	"google.golang.org/grpc/test/bufconn"
)

const (
	socketBuffer = 16 << 10 // bytes in each direction of a connection
	// stallPoll is how often a write that cannot get through tries again.
	stallPoll = 5 * time.Millisecond
	// stallTimeout is when such a write gives up, as on a node's real TCP connections.
	stallTimeout = 3 * time.Second
)

// controlNetwork simulates TCP between the machines. A cut link stalls a connection's
// writes, which go through if the link is mended in time.
type controlNetwork struct {
	listeners sync.Map // from address to *listener
	conns     sync.Map // the set of open *controlConn
}

// listener accepts connections for a machine, and learns which machine dialled each.
type listener struct {
	*bufconn.Listener
	network *controlNetwork
	machine *machine
	// dialling is a lock that dial takes and Accept releases, so that the machine in from is the caller.
	dialling chan struct{}
	from     chan *machine // the machine that is dialling
}

func (n *controlNetwork) listen(m *machine, address string) net.Listener {
	l := &listener{
		Listener: bufconn.Listen(socketBuffer),
		network:  n,
		machine:  m,
		dialling: make(chan struct{}, 1),
		from:     make(chan *machine, 1),
	}
	n.listeners.Store(address, l)
	return l
}

func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, net.ErrClosed
	}
	from := <-l.from
	<-l.dialling
	return l.network.open(conn, l.machine, from), nil
}

// connected reports whether two machines can reach each other. A nil machine is a client outside the cluster.
func connected(a, b *machine) bool {
	if a == b {
		return true
	}
	if a == nil || b == nil {
		return !cmp.Or(a, b).isolated.Load()
	}
	return !a.isolated.Load() && !b.isolated.Load() && a.partitioned.Load() == b.partitioned.Load()
}

// dial connects to an address from a machine, or from outside the cluster if from is nil.
func (n *controlNetwork) dial(ctx context.Context, from *machine, address string) (net.Conn, error) {
	found, _ := n.listeners.Load(address)
	l, listening := found.(*listener)
	if !listening {
		return nil, syscall.ECONNREFUSED
	}
	select {
	case l.dialling <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	conn, err := l.DialContext(ctx)
	if err != nil {
		<-l.dialling
		return nil, syscall.ECONNREFUSED
	}
	l.from <- from
	return n.open(conn, from, l.machine), nil
}

// reset closes a machine's connections, as its kernel would for a dead process.
func (n *controlNetwork) reset(m *machine) {
	for open := range n.conns.Range {
		if e := open.(*controlConn); e.local == m {
			_ = e.Close()
		}
	}
}

// controlConn is one end of a connection. Its writes stall while the two machines cannot reach each other.
type controlConn struct {
	net.Conn
	network       *controlNetwork
	local, remote *machine // nil for a client outside the cluster
}

// open wraps one end of a new connection, and registers it for reset.
func (n *controlNetwork) open(conn net.Conn, local, remote *machine) net.Conn {
	e := &controlConn{Conn: conn, network: n, local: local, remote: remote}
	n.conns.Store(e, nil)
	return e
}

func (e *controlConn) Write(b []byte) (int, error) {
	for deadline := time.Now().Add(stallTimeout); !connected(e.local, e.remote); time.Sleep(stallPoll) {
		if _, open := e.network.conns.Load(e); !open || time.Now().After(deadline) {
			_ = e.Close()
			return 0, syscall.ETIMEDOUT
		}
	}
	return e.Conn.Write(b)
}

func (e *controlConn) Close() error {
	e.network.conns.Delete(e)
	return e.Conn.Close()
}
