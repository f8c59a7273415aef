package transport

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/base/pause"
)

const (
	// GRPCStream is the ID of the stream that carries gRPC. Raft groups use the lower IDs.
	GRPCStream = 0xffff

	preamble = "BRK\x01" // the magic and the version, which open every connection

	handshakeTimeout = 2 * time.Second
	redialAfter      = 50 * time.Millisecond
)

// DialTCP connects to HOST:PORT. The connection gives up soon on a peer that has gone silent: TCP's
// own retries back off so far that a healed network would go unnoticed for minutes.
func DialTCP(ctx context.Context, address string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: time.Second, Control: func(_, _ string, conn syscall.RawConn) error {
		return conn.Control(func(fd uintptr) {
			// In milliseconds. If setting it fails, recovery is only slower.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, 3000)
		})
	}}
	return dialer.DialContext(ctx, "tcp", address)
}

// Mux shares one listener among numbered streams, and dials the same streams on other nodes.
type Mux struct {
	listener    net.Listener
	dial        func(ctx context.Context, address string) (net.Conn, error)
	incarnation string // the ID of this node's data directory

	mutex   sync.Mutex // guards streams
	streams map[int]*Stream
}

// NewMux returns a Mux for the node with that incarnation. It connects to a peer's HOST:PORT with dial.
func NewMux(listener net.Listener, dial func(ctx context.Context, address string) (net.Conn, error), incarnation string) *Mux {
	return &Mux{listener: listener, dial: dial, incarnation: incarnation, streams: map[int]*Stream{}}
}

// Serve accepts connections and hands each to its stream, until the listener is closed.
func (m *Mux) Serve() {
	for {
		conn, err := m.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of descriptors, most likely
			time.Sleep(redialAfter)
			continue
		}
		go func() {
			if handedOver := m.handshake(conn); !handedOver {
				_ = conn.Close()
			}
		}()
	}
}

// handshake reads a new connection's header, answers it and hands the connection to its stream. It
// returns false if the header is bad, the stream is not open, or the connection is meant for another incarnation.
func (m *Mux) handshake(conn net.Conn) bool {
	var header [len(preamble) + 3]byte // the preamble, the stream's ID (2) and the incarnation's size (1)
	if err := conn.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return false
	}
	_, err := io.ReadFull(conn, header[:])
	if err != nil || string(header[:len(preamble)]) != preamble {
		return false
	}
	meantFor := make([]byte, header[len(header)-1])
	if _, err := io.ReadFull(conn, meantFor); err != nil {
		return false
	}
	id := int(binary.BigEndian.Uint16(header[len(preamble):]))
	m.mutex.Lock()
	s := m.streams[id]
	m.mutex.Unlock()
	// A node that is looking for its cluster knows no incarnations yet.
	if s == nil || string(meantFor) != m.incarnation && (id != GRPCStream || len(meantFor) > 0) {
		return false
	}
	if _, err := conn.Write([]byte{1}); err != nil {
		return false
	}
	if err := conn.SetDeadline(time.Time{}); err != nil {
		return false
	}
	tracked := s.track(conn)
	select {
	case s.accepted <- tracked:
		return true
	case <-s.ctx.Done():
		return false
	}
}

// connect makes one attempt to connect to stream id at target, which is INCARNATION@HOST:PORT.
func (m *Mux) connect(ctx context.Context, id int, target string) (net.Conn, error) {
	incarnation, address, _ := strings.Cut(target, "@")
	conn, err := m.dial(ctx, address)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	hello := append(binary.BigEndian.AppendUint16([]byte(preamble), uint16(id)), byte(len(incarnation)))
	_, err = conn.Write(append(hello, incarnation...))
	if err == nil {
		_, err = io.ReadFull(conn, hello[:1]) // the listener answers with one byte if it takes the connection
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s refused the connection: %w", address, err), conn.Close())
	}
	return conn, nil
}

// Stream is the connections, in both directions, of one raft group or of gRPC. It is a net.Listener and a raft.StreamLayer.
type Stream struct {
	mux      *Mux
	id       int
	local    streamAddress
	accepted chan net.Conn
	ctx      context.Context // ends at Close
	cancel   context.CancelFunc
	conns    sync.Map // the set of open *trackedConn
}

// Open starts to accept connections for stream id. The stream's Addr returns local.
func (m *Mux) Open(id int, local string) *Stream {
	s := &Stream{mux: m, id: id, local: streamAddress(local), accepted: make(chan net.Conn)}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.streams[id] = s
	return s
}

// CloseStreams closes the streams that match. Their connections are closed by the time it returns.
func (m *Mux) CloseStreams(match func(id int) bool) {
	m.mutex.Lock()
	streams := maps.Clone(m.streams)
	m.mutex.Unlock()
	for id, s := range streams {
		if match(id) {
			_ = s.Close()
		}
	}
}

// Accept returns the next connection that a peer has made to this stream.
func (s *Stream) Accept() (net.Conn, error) {
	select {
	case conn := <-s.accepted:
		return conn, nil
	case <-s.ctx.Done():
		return nil, net.ErrClosed
	}
}

// Dial connects to the same stream at target, and keeps trying until the timeout. Raft doubles its
// pause after each failure, so quick failures would make it ignore a restarted node for long.
func (s *Stream) Dial(target raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(s.ctx, timeout)
	defer cancel()
	for {
		conn, err := s.mux.connect(ctx, s.id, string(target))
		if err == nil {
			return s.track(conn), nil
		}
		if !pause.For(ctx, redialAfter) {
			return nil, err
		}
	}
}

// Addr returns the local address that was given to Open.
func (s *Stream) Addr() net.Addr { return s.local }

// Close stops the stream, and closes all its connections.
func (s *Stream) Close() error {
	s.cancel()
	s.mux.mutex.Lock()
	if s.mux.streams[s.id] == s {
		delete(s.mux.streams, s.id)
	}
	s.mux.mutex.Unlock()
	for conn := range s.conns.Range {
		_ = conn.(net.Conn).Close()
	}
	return nil
}

// track registers a connection so that Close closes it. If the stream is closed already, it closes the connection at once.
func (s *Stream) track(conn net.Conn) net.Conn {
	tracked := &trackedConn{conn, s}
	s.conns.Store(tracked, nil)
	if s.ctx.Err() != nil {
		_ = tracked.Close()
	}
	return tracked
}

// trackedConn is a connection that removes itself from its stream's set when it is closed.
type trackedConn struct {
	net.Conn
	stream *Stream
}

func (c *trackedConn) Close() error {
	defer c.stream.conns.Delete(c)
	return c.Conn.Close()
}

// streamAddress makes a net.Addr of INCARNATION@HOST:PORT.
type streamAddress string

func (a streamAddress) Network() string { return "tcp" }
func (a streamAddress) String() string  { return string(a) }
