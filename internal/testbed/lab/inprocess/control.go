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
	socketBuffer = 16 << 10
	// stallPoll is how often a write that cannot get through tries again.
	stallPoll = 5 * time.Millisecond
)

// controlNetwork carries connections in memory. A cut stalls them, as with TCP:
// what was written arrives once the cut is mended.
type controlNetwork struct {
	listeners sync.Map // by address
	links     sync.Map // the open ends
}

type listener struct {
	*bufconn.Listener
	network *controlNetwork
	machine *machine
	// dialling passes each dialler's machine to Accept, one at a time.
	dialling chan struct{}
	from     chan *machine
}

func (n *controlNetwork) listen(m *machine, address string) net.Listener {
	l := &listener{bufconn.Listen(socketBuffer), n, m, make(chan struct{}, 1), make(chan *machine, 1)}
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

// connected takes nil for the operator.
func connected(a, b *machine) bool {
	if a == b {
		return true
	}
	if a == nil || b == nil {
		return !cmp.Or(a, b).isolated.Load()
	}
	return !a.isolated.Load() && !b.isolated.Load() && a.apart.Load() == b.apart.Load()
}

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
	for open := range n.links.Range {
		if e := open.(*end); e.local == m {
			_ = e.Close()
		}
	}
}

type end struct {
	net.Conn
	network       *controlNetwork
	local, remote *machine
}

func (n *controlNetwork) open(conn net.Conn, local, remote *machine) net.Conn {
	e := &end{conn, n, local, remote}
	n.links.Store(e, nil)
	return e
}

func (e *end) Write(b []byte) (int, error) {
	// Like a node's TCP, it gives up after three seconds.
	for deadline := time.Now().Add(3 * time.Second); !connected(e.local, e.remote); time.Sleep(stallPoll) {
		if _, open := e.network.links.Load(e); !open || time.Now().After(deadline) {
			_ = e.Close()
			return 0, syscall.ETIMEDOUT
		}
	}
	return e.Conn.Write(b)
}

func (e *end) Close() error {
	e.network.links.Delete(e)
	return e.Conn.Close()
}
