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
	queuedDatagrams = 4096 // for each socket; more are dropped
	firstFreePort   = 49152
)

// datagramNetwork is the control network's UDP. An address that several machines
// listen on belongs to the one that claimed it last, as with gratuitous ARP.
type datagramNetwork struct {
	mutex   sync.Mutex
	sockets map[binding]*socket
	owners  map[netip.Addr]*machine
}

type binding struct {
	machine *machine // nil for the operator
	address netip.AddrPort
}

type socket struct {
	binding
	network *datagramNetwork
	arrived chan datagram
	closed  chan struct{}
}

type datagram struct {
	from    netip.AddrPort
	content []byte
}

func (n *datagramNetwork) listen(m *machine, address netip.AddrPort) (inet.Socket, error) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	if n.sockets == nil {
		n.sockets, n.owners = map[binding]*socket{}, map[netip.Addr]*machine{}
	}
	at := binding{m, address}
	for port := uint16(firstFreePort); address.Port() == 0 && (at.address == address || n.sockets[at] != nil); port++ {
		at.address = netip.AddrPortFrom(address.Addr(), port)
	}
	if n.sockets[at] != nil {
		return nil, syscall.EADDRINUSE
	}
	n.sockets[at] = &socket{at, n, make(chan datagram, queuedDatagrams), make(chan struct{})}
	return n.sockets[at], nil
}

// datagramHost is one machine's place on the network.
type datagramHost struct {
	network *datagramNetwork
	machine *machine
}

func (h datagramHost) Listen(address netip.AddrPort) (inet.Socket, error) {
	return h.network.listen(h.machine, address)
}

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
	if far := s.network.sockets[binding{s.network.owners[to.Addr()], to}]; far != nil && connected(s.machine, far.machine) {
		select {
		case far.arrived <- datagram{s.address, bytes.Clone(b)}:
		default:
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
