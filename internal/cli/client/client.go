// Package client calls a cluster's gRPC API through whichever of its nodes answers.
//
// Any node can serve any call. A [Client] holds a connection to each node that it was given, and stays with one
// node until that node is unavailable. It embeds the generated clients, so every method of the API fails over.
//
// On top of that, [Client.Apply] and [Client.Bulk] make many writes in batches, [Client.EachSession] reads
// every session, and [Client.Await] waits for the cluster to reach a state.
package client

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/pki"
)

const (
	connectTimeout  = time.Second
	retryPause      = 50 * time.Millisecond // between two attempts at a call or a connection
	maxResponseSize = 64 << 20              // bytes
)

// The environment variables that bricksctl reads.
const (
	// ServerVariable holds the nodes' API addresses, separated by commas.
	ServerVariable = "BRICKS_SERVER"
	// TLSVariable holds the path of the credentials directory.
	TLSVariable = "BRICKS_TLS"
)

// Dial is a function that connects to HOST:PORT.
type Dial = pki.Dial

// DialTCP is a Dial without TLS.
func DialTCP(ctx context.Context, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// Secure wraps dial in mutual TLS, with the certificate and key in the credentials directory dir.
func Secure(dial Dial, dir string) (Dial, error) {
	credentials, err := pki.Load(dir)
	if err != nil {
		return nil, err
	}
	return credentials.WrapDial(dial, pki.HTTP2), nil
}

// Client is a client of a whole cluster. If a node is unavailable, it repeats the call on the next node,
// until the call's context ends. That is safe for writes that have a request ID.
type Client struct {
	api.SessionsClient
	api.ClusterClient
	api.ServicesClient

	// AttemptTimeout, if set, is how long one node may take over one call.
	AttemptTimeout time.Duration

	addresses   []string
	connections []*grpc.ClientConn // one for each address
	current     atomic.Int64       // the index of the connection to try first
	lastDial    sync.Map           // by address, the error of the last attempt to connect, or nil if it succeeded
}

// New returns a client for the nodes at the given addresses. It connects only when a call is made.
// An address without a port gets the default port. For TLS, pass a dial that [Secure] returned.
func New(addresses []string, dial Dial) (*Client, error) {
	if len(addresses) == 0 {
		return nil, errors.New("no server address")
	}
	c := &Client{}
	recordingDial := func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := dial(ctx, address)
		c.lastDial.Store(address, err)
		return conn, err
	}
	for _, address := range addresses {
		if _, _, err := net.SplitHostPort(address); err != nil {
			address = net.JoinHostPort(strings.Trim(address, "[]"), strconv.Itoa(api.DefaultPort))
		}
		connection, err := grpc.NewClient(
			"passthrough:///"+address,
			grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithContextDialer(recordingDial),
			grpc.WithConnectParams(
				grpc.ConnectParams{
					Backoff:           backoff.Config{BaseDelay: retryPause, Multiplier: 1, MaxDelay: retryPause},
					MinConnectTimeout: connectTimeout,
				},
			),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxResponseSize)),
		)
		if err != nil {
			c.Close()
			return nil, fmt.Errorf("server %q: %w", address, err)
		}
		c.addresses = append(c.addresses, address)
		c.connections = append(c.connections, connection)
	}
	c.SessionsClient = api.NewSessionsClient(c)
	c.ClusterClient = api.NewClusterClient(c)
	c.ServicesClient = api.NewServicesClient(c)
	return c, nil
}

// Close closes the connections.
func (c *Client) Close() {
	for _, connection := range c.connections {
		_ = connection.Close() // fails only if closed already
	}
}

// RequestID returns a random ID for a write, by which the cluster recognises the write if it is repeated.
func RequestID() string { return rand.Text() }

// awaitConnection connects to a node if need be, and reports whether the connection is ready for calls.
func awaitConnection(ctx context.Context, connection *grpc.ClientConn) bool {
	connection.Connect()
	for {
		state := connection.GetState()
		if state == connectivity.Ready || state == connectivity.TransientFailure {
			return state == connectivity.Ready
		}
		if changed := connection.WaitForStateChange(ctx, state); !changed {
			return false
		}
	}
}

// callAnyNode makes a call on one node after another, until a node answers it or ctx ends.
// It gives up at once if it cannot connect to any node.
func (c *Client) callAnyNode(ctx context.Context, call func(*grpc.ClientConn) error) (err error) {
	unreachable := 0 // nodes in a row
	for unreachable < len(c.connections) && ctx.Err() == nil {
		current := c.current.Load()
		connection := c.connections[current]
		if ready := awaitConnection(ctx, connection); ready {
			attemptErr := call(connection)
			code := status.Code(attemptErr)
			if code != codes.Unavailable && code != codes.DeadlineExceeded {
				return attemptErr
			}
			if code == codes.Unavailable || err == nil {
				err = attemptErr // a node's own reason says more than a later timeout
			}
			unreachable = 0
			time.Sleep(retryPause)
		} else {
			unreachable++
		}
		c.current.CompareAndSwap(current, (current+1)%int64(len(c.connections)))
	}
	// If only AttemptTimeout has passed, the caller must not be told that its own deadline has.
	if err == nil || status.Code(err) == codes.DeadlineExceeded && ctx.Err() == nil {
		err = status.Errorf(codes.Unavailable, "no node answers at %s%s", strings.Join(c.addresses, ", "), c.tlsHint())
	}
	return err
}

// tlsHint returns text to append to an error if a node accepts connections, but TLS seems to be why it
// cannot be used. Otherwise it returns "".
func (c *Client) tlsHint() string {
	for i, address := range c.addresses {
		outcome, dialled := c.lastDial.Load(address)
		err, _ := outcome.(error)
		if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
			return "; " + address + " speaks plain text, not TLS"
		} else if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
			// The server's certificate is not a node's, or not from a certificate authority that the client trusts.
			return fmt.Sprintf("; %s is no node of this authority: %v", address, err)
		} else if dialled && err == nil && c.connections[i].GetState() == connectivity.TransientFailure {
			return "; " + address + " hangs up, as it does on a client without a certificate that it trusts"
		}
	}
	return ""
}

// Invoke implements [grpc.ClientConnInterface]. It makes a unary call on the first node that answers.
func (c *Client) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	return c.callAnyNode(ctx, func(connection *grpc.ClientConn) error {
		ctx := ctx
		if c.AttemptTimeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, c.AttemptTimeout)
			defer cancel()
		}
		return connection.Invoke(ctx, method, request, response, options...)
	})
}

// NewStream implements [grpc.ClientConnInterface]. Once a stream is open, it does not fail over to another node.
func (c *Client) NewStream(
	ctx context.Context,
	description *grpc.StreamDesc,
	method string,
	options ...grpc.CallOption,
) (stream grpc.ClientStream, err error) {
	err = c.callAnyNode(ctx, func(connection *grpc.ClientConn) (err error) {
		stream, err = connection.NewStream(ctx, description, method, options...)
		return err
	})
	return stream, err
}
