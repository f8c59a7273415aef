package ribpartition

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
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Every raft group and the peers' gRPC share one TCP port. A connection opens with
//
//	| "BRK" | version (1) | stream (2) | size (1) | the incarnation that it is meant for |
//
// and the listener answers with one byte if it takes the connection.
const (
	preamble = "BRK\x01"

	metaGroup  = 0xfffe // shards are streams 0, 1, ...
	grpcStream = 0xffff

	handshakeTimeout = 2 * time.Second
	redialAfter      = 50 * time.Millisecond
)

// raftAddress is INCARNATION@HOST:PORT.
func raftAddress(member *ribpb.Member) string { return member.Incarnation + "@" + member.Address }

// DialFunc connects to a peer's HOST:PORT.
type DialFunc func(ctx context.Context, address string) (net.Conn, error)

// DialTCP is the default DialFunc. It gives up soon on a peer that has gone silent: TCP's own retries back
// off so far that a healed network would go unnoticed for minutes.
func DialTCP(ctx context.Context, address string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: time.Second, Control: func(_, _ string, conn syscall.RawConn) error {
		return conn.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, 3000) // only slower without
		})
	}}
	return dialer.DialContext(ctx, "tcp", address)
}

// mux shares one listener among streams.
type mux struct {
	listener    net.Listener
	dial        DialFunc
	incarnation string

	mutex   sync.Mutex
	streams map[int]*stream
}

func (m *mux) serve() {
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
			if !m.admit(conn) {
				_ = conn.Close()
			}
		}()
	}
}

func (m *mux) admit(conn net.Conn) bool {
	var header [len(preamble) + 3]byte
	if conn.SetDeadline(time.Now().Add(handshakeTimeout)) != nil {
		return false
	}
	if _, err := io.ReadFull(conn, header[:]); err != nil || string(header[:len(preamble)]) != preamble {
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
	if s == nil || string(meantFor) != m.incarnation && (id != grpcStream || len(meantFor) > 0) {
		return false
	}
	if _, err := conn.Write([]byte{1}); err != nil || conn.SetDeadline(time.Time{}) != nil {
		return false
	}
	select {
	case s.accepted <- s.track(conn):
		return true
	case <-s.ctx.Done():
		return false
	}
}

func (m *mux) connect(ctx context.Context, id int, target string) (net.Conn, error) {
	incarnation, address, _ := strings.Cut(target, "@")
	conn, err := m.dial(ctx, address)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	hello := append(binary.BigEndian.AppendUint16([]byte(preamble), uint16(id)), byte(len(incarnation)))
	if _, err = conn.Write(append(hello, incarnation...)); err == nil {
		_, err = io.ReadFull(conn, hello[:1])
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s refused the connection: %w", address, err), conn.Close())
	}
	return conn, nil
}

// stream is one user of the mux. It is a net.Listener and a raft.StreamLayer.
type stream struct {
	mux      *mux
	id       int
	local    streamAddress
	accepted chan net.Conn
	ctx      context.Context
	cancel   context.CancelFunc
	conns    sync.Map // of *trackedConn
}

func (m *mux) open(id int, local string) *stream {
	s := &stream{mux: m, id: id, local: streamAddress(local), accepted: make(chan net.Conn)}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.streams[id] = s
	return s
}

// closeStreams silences the streams that match before it returns.
func (m *mux) closeStreams(match func(id int) bool) {
	m.mutex.Lock()
	streams := maps.Clone(m.streams)
	m.mutex.Unlock()
	for id, s := range streams {
		if match(id) {
			_ = s.Close()
		}
	}
}

func (s *stream) Accept() (net.Conn, error) {
	select {
	case conn := <-s.accepted:
		return conn, nil
	case <-s.ctx.Done():
		return nil, net.ErrClosed
	}
}

// Dial keeps trying until its timeout. Raft doubles its pause after each
// failure, so quick failures would have it ignore a restarted node for long.
func (s *stream) Dial(target raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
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

func (s *stream) Addr() net.Addr { return s.local }

// Close also closes the stream's connections.
func (s *stream) Close() error {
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

func (s *stream) track(conn net.Conn) net.Conn {
	tracked := &trackedConn{conn, s}
	if s.conns.Store(tracked, nil); s.ctx.Err() != nil {
		_ = tracked.Close()
	}
	return tracked
}

type trackedConn struct {
	net.Conn
	stream *stream
}

func (c *trackedConn) Close() error {
	defer c.stream.conns.Delete(c)
	return c.Conn.Close()
}

type streamAddress string

func (a streamAddress) Network() string { return "tcp" }
func (a streamAddress) String() string  { return string(a) }
