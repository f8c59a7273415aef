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

// HTTP2 is the ALPN name of HTTP/2, which gRPC requires in the TLS handshake.
const HTTP2 = "h2"

// Dial is a function that connects to HOST:PORT.
type Dial = func(ctx context.Context, address string) (net.Conn, error)

// WrapDial wraps dial in mutual TLS. The result connects only to servers that have a node's
// certificate from a trusted authority. protocols are the ALPN names to offer.
func (c *Credentials) WrapDial(dial Dial, protocols ...string) Dial {
	return func(ctx context.Context, address string) (net.Conn, error) {
		raw, err := dial(ctx, address)
		if err != nil {
			return nil, err
		}
		current := c.current.Load()
		conn := noCloseNotifyConn{tls.Client(raw, &tls.Config{
			MinVersion: tls.VersionTLS13, NextProtos: protocols, ServerName: ServerName, RootCAs: current.pool,
			// With Config.Certificates, a server of another authority would be sent no certificate, and its error would mislead.
			GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &current.pair, nil },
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

// requireRole returns a tls.Config.VerifyConnection function that accepts only peers with one of the roles.
func requireRole(roles ...Role) func(tls.ConnectionState) error {
	return func(state tls.ConnectionState) error {
		peer, err := identityOf(state.PeerCertificates[0])
		if err == nil && !slices.Contains(roles, peer.Role) {
			err = fmt.Errorf("%.64q has the role %s, and this needs %v", peer.Name, peer.Role, roles)
		}
		return err
	}
}

// noCloseNotifyConn is a TLS connection that closes without the close_notify alert, which can wait
// for seconds on a dead peer. Every protocol above it frames its own messages, and so notices truncation.
type noCloseNotifyConn struct{ *tls.Conn }

func (c noCloseNotifyConn) Close() error { return c.NetConn().Close() }

// ListenerPolicy says which clients a TLS listener accepts.
type ListenerPolicy struct {
	Roles     []Role   // a client's certificate must have one of these roles
	Protocols []string // ALPN names
	// Refused is called for each failed handshake. It must not be nil.
	Refused func(from net.Addr, err error)
}

// WrapListener wraps listener in mutual TLS. A connection carries no data until its client has shown an
// acceptable certificate. Pass the connection's RemoteAddr to Caller to learn who the client is.
func (c *Credentials) WrapListener(listener net.Listener, policy ListenerPolicy) net.Listener {
	return &tlsListener{Listener: listener, credentials: c, policy: policy}
}

// tlsListener accepts mutual TLS connections, each with the credentials that are current at that moment.
type tlsListener struct {
	net.Listener
	credentials *Credentials
	policy      ListenerPolicy
}

// Accept returns a connection that does its handshake on first use, so that a silent client holds up no other client.
func (l *tlsListener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	current := l.credentials.current.Load()
	conn := tls.Server(raw, &tls.Config{
		MinVersion:             tls.VersionTLS13,
		NextProtos:             l.policy.Protocols,
		Certificates:           []tls.Certificate{current.pair},
		SessionTicketsDisabled: true,
		ClientAuth:             tls.RequireAndVerifyClientCert,
		ClientCAs:              current.pool,
		VerifyConnection:       requireRole(l.policy.Roles...),
	})
	handshake := sync.OnceValues(func() ([]*x509.Certificate, error) {
		ctx, cancel := context.WithTimeout(context.Background(), handshakeTimeout)
		defer cancel()
		if err := conn.HandshakeContext(ctx); err != nil {
			l.policy.Refused(raw.RemoteAddr(), err)
			return nil, err
		}
		return conn.ConnectionState().VerifiedChains[0], nil
	})
	return &serverConn{Conn: noCloseNotifyConn{conn}, handshake: handshake}, nil
}

// serverConn is the server's end of a TLS connection. Read and Write first complete the handshake.
type serverConn struct {
	net.Conn
	// handshake runs the TLS handshake on its first call. It returns the client's certificate, followed by its issuers.
	handshake func() ([]*x509.Certificate, error)
}

func (c *serverConn) Read(b []byte) (int, error) {
	if _, err := c.handshake(); err != nil {
		return 0, err
	}
	return c.Conn.Read(b)
}

func (c *serverConn) Write(b []byte) (int, error) {
	if _, err := c.handshake(); err != nil {
		return 0, err
	}
	return c.Conn.Write(b)
}

func (c *serverConn) RemoteAddr() net.Addr { return clientAddr{Addr: c.Conn.RemoteAddr(), conn: c} }

// clientAddr is a remote address that leads back to its connection. A request's handler is
// given only the address, and Caller needs the connection.
type clientAddr struct {
	net.Addr
	conn *serverConn
}

// Caller returns the identity of a client, given the RemoteAddr of its connection to a listener of this package.
// Connections can outlast certificates, so it checks again that the certificate has not expired and that
// its authority is trusted.
func (c *Credentials) Caller(remote net.Addr) (Identity, error) {
	client, ok := remote.(clientAddr)
	if !ok {
		return Identity{}, errors.New("the connection has no TLS")
	}
	chain, err := client.conn.handshake()
	if err != nil {
		return Identity{}, err
	}
	caller, err := identityOf(chain[0])
	switch {
	case time.Now().After(chain[0].NotAfter):
		err = fmt.Errorf("the certificate of %.64q has expired", caller.Name)
	case !slices.ContainsFunc(c.current.Load().authorities, chain[len(chain)-1].Equal):
		err = fmt.Errorf("the authority of %.64q is no longer trusted", caller.Name)
	}
	return caller, err
}
