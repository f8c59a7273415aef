package inprocess

import (
	"bytes"
	"net"
	"net/netip"
	"sync"
	"syscall"

	"github.com/bricks/bricks/internal/inet"
)

const (
	queuedDatagrams = 4096  // for each socket; more are dropped
	firstFreePort   = 49152 // the start of the dynamic ports (RFC 6335)
)

// datagramNetwork simulates the control network's UDP. If several machines listen on an
// address, datagrams go to the machine that claimed it last, as after a gratuitous ARP.
type datagramNetwork struct {
	mutex   sync.Mutex // guards both maps
	sockets map[binding]*socket
	owners  map[netip.Addr]*machine // the machine that claimed each address last
}

// binding identifies a socket by its machine and its local address.
type binding struct {
	machine *machine // nil for a client outside the cluster, such as an SMF
	address netip.AddrPort
}

// socket is a simulated UDP socket. It implements [inet.Socket].
type socket struct {
	binding
	network *datagramNetwork
	arrived chan datagram
	closed  chan struct{}
}

// datagram is a UDP payload that waits in a socket's queue.
type datagram struct {
	from    netip.AddrPort
	content []byte
}

// listen opens a socket on a machine. Port 0 picks a free port.
func (n *datagramNetwork) listen(m *machine, address netip.AddrPort) (inet.Socket, error) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	if n.sockets == nil {
		n.sockets, n.owners = map[binding]*socket{}, map[netip.Addr]*machine{}
	}
	at := binding{machine: m, address: address}
	for port := uint16(firstFreePort); address.Port() == 0 && (at.address == address || n.sockets[at] != nil); port++ {
		at.address = netip.AddrPortFrom(address.Addr(), port)
	}
	if n.sockets[at] != nil {
		return nil, syscall.EADDRINUSE
	}
	n.sockets[at] = &socket{binding: at, network: n, arrived: make(chan datagram, queuedDatagrams), closed: make(chan struct{})}
	return n.sockets[at], nil
}

// datagramHost gives one machine's PFCP server its sockets, and lets it take over the cluster's PFCP address.
type datagramHost struct {
	network *datagramNetwork
	machine *machine
}

func (h datagramHost) Listen(address netip.AddrPort) (inet.Socket, error) {
	return h.network.listen(h.machine, address)
}

// Claim directs an address's datagrams to this machine. An isolated machine's claim reaches nobody.
func (h datagramHost) Claim(a netip.Addr) error {
	h.network.mutex.Lock()
	defer h.network.mutex.Unlock()
	if !h.machine.isolated.Load() {
		h.network.owners[a] = h.machine
	}
	return nil
}

func (s *socket) ReadFromUDPAddrPort(b []byte) (int, netip.AddrPort, error) {
	select {
	case d := <-s.arrived:
		return copy(b, d.content), d.from, nil
	case <-s.closed:
		return 0, netip.AddrPort{}, net.ErrClosed
	}
}

func (s *socket) WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error) {
	s.network.mutex.Lock()
	defer s.network.mutex.Unlock()
	far := s.network.sockets[binding{machine: s.network.owners[to.Addr()], address: to}]
	if far != nil && connected(s.machine, far.machine) {
		select {
		case far.arrived <- datagram{from: s.address, content: bytes.Clone(b)}:
		default: // the queue is full, so the datagram is dropped
		}
	}
	return len(b), nil
}

func (s *socket) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(s.address) }

func (s *socket) Close() error {
	s.network.mutex.Lock()
	defer s.network.mutex.Unlock()
	if s.network.sockets[s.binding] != s {
		return net.ErrClosed
	}
	delete(s.network.sockets, s.binding)
	close(s.closed)
	return nil
}
