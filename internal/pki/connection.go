package pki

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"
)

const handshakeTimeout = 3 * time.Second

// HTTP2 is the protocol that gRPC insists on naming in the handshake.
const HTTP2 = "h2"

// Dial connects to HOST:PORT.
type Dial = func(ctx context.Context, address string) (net.Conn, error)

// Secure returns a Dial that reaches only nodes of a trusted authority.
func (c *Credentials) Secure(dial Dial, protocols ...string) Dial {
	return func(ctx context.Context, address string) (net.Conn, error) {
		raw, err := dial(ctx, address)
		if err != nil {
			return nil, err
		}
		held := c.current.Load()
		conn := abruptConn{tls.Client(raw, &tls.Config{
			MinVersion: tls.VersionTLS13, NextProtos: protocols, ServerName: ServerName, RootCAs: held.pool,
			// Certificates would send none to a server of another authority, and blur its complaint.
			GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &held.pair, nil },
			VerifyConnection:     requireRole(Node),
		})}
		ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
		defer cancel()
		if err := conn.HandshakeContext(ctx); err != nil {
			_ = conn.Close()
			return nil, err
		}
		return conn, nil
	}
}

func requireRole(roles ...Role) func(tls.ConnectionState) error {
	return func(state tls.ConnectionState) error {
		peer, err := identify(state.PeerCertificates[0])
		if err == nil && !slices.Contains(roles, peer.Role) {
			err = fmt.Errorf("%.64q has the role %s, and this needs %v", peer.Name, peer.Role, roles)
		}
		return err
	}
}

// abruptConn closes without TLS's farewell, which can wait for seconds on a dead
// peer. Every protocol above it frames its own messages.
type abruptConn struct{ *tls.Conn }

func (c abruptConn) Close() error { return c.NetConn().Close() }

// Gate says whom a listener lets in.
type Gate struct {
	Roles     []Role
	Protocols []string
	// Refused is told of each failed handshake.
	Refused func(from net.Addr, err error)
}

// Guard returns a listener whose connections carry nothing until their client has
// shown a certificate. Their RemoteAddr is what Caller takes.
func (c *Credentials) Guard(listener net.Listener, gate Gate) net.Listener {
	return &guardedListener{listener, c, gate}
}

type guardedListener struct {
	net.Listener
	credentials *Credentials
	gate        Gate
}

// Accept leaves the handshake to the connection's own goroutine, so that a silent client holds up no other.
func (l *guardedListener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	held := l.credentials.current.Load()
	conn := tls.Server(raw, &tls.Config{
		MinVersion:             tls.VersionTLS13,
		NextProtos:             l.gate.Protocols,
		Certificates:           []tls.Certificate{held.pair},
		SessionTicketsDisabled: true,
		ClientAuth:             tls.RequireAndVerifyClientCert,
		ClientCAs:              held.pool,
		VerifyConnection:       requireRole(l.gate.Roles...),
	})
	return &guardedConn{abruptConn{conn}, sync.OnceValues(func() ([]*x509.Certificate, error) {
		ctx, cancel := context.WithTimeout(context.Background(), handshakeTimeout)
		defer cancel()
		if err := conn.HandshakeContext(ctx); err != nil {
			l.gate.Refused(raw.RemoteAddr(), err)
			return nil, err
		}
		return conn.ConnectionState().VerifiedChains[0], nil
	})}, nil
}

type guardedConn struct {
	net.Conn
	// chain shakes hands, once, and returns the client's certificate and its issuers.
	chain func() ([]*x509.Certificate, error)
}

func (c *guardedConn) Read(b []byte) (int, error) {
	if _, err := c.chain(); err != nil {
		return 0, err
	}
	return c.Conn.Read(b)
}

func (c *guardedConn) Write(b []byte) (int, error) {
	if _, err := c.chain(); err != nil {
		return 0, err
	}
	return c.Conn.Write(b)
}

func (c *guardedConn) RemoteAddr() net.Addr { return guardedAddr{c.Conn.RemoteAddr(), c} }

type guardedAddr struct {
	net.Addr
	conn *guardedConn
}

// Caller says who is at the other end of a guarded connection. Connections outlast
// certificates, so it checks again that this one is valid and its authority trusted.
func (c *Credentials) Caller(remote net.Addr) (Identity, error) {
	guarded, is := remote.(guardedAddr)
	if !is {
		return Identity{}, errors.New("the connection has no TLS")
	}
	chain, err := guarded.conn.chain()
	if err != nil {
		return Identity{}, err
	}
	caller, err := identify(chain[0])
	switch {
	case time.Now().After(chain[0].NotAfter):
		err = fmt.Errorf("the certificate of %.64q has expired", caller.Name)
	case !slices.ContainsFunc(c.current.Load().authorities, chain[len(chain)-1].Equal):
		err = fmt.Errorf("the authority of %.64q is no longer trusted", caller.Name)
	}
	return caller, err
}
