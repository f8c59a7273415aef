// Package client calls a cluster through whichever of its nodes answers.
package client

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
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
	connectTimeout = time.Second
	retryPause     = 50 * time.Millisecond
	maxResponse    = 64 << 20
)

// In bricksctl's environment, these name the nodes and the credentials directory.
const (
	ServerVariable = "BRICKS_SERVER"
	TLSVariable    = "BRICKS_TLS"
)

// Dial connects to HOST:PORT.
type Dial = pki.Dial

// DialTCP is a Dial in plain text.
func DialTCP(ctx context.Context, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// Secure adds TLS to dial, with the credentials in dir.
func Secure(dial Dial, dir string) (Dial, error) {
	credentials, err := pki.Load(dir)
	if err != nil {
		return nil, err
	}
	return credentials.Secure(dial, pki.HTTP2), nil
}

// Client repeats a call on the next node if one is unavailable, until the call's
// context ends. That is safe for writes that have a request ID.
type Client struct {
	api.SessionsClient
	api.ClusterClient
	api.ServicesClient

	// AttemptTimeout, if set, is how long one node may take over one call.
	AttemptTimeout time.Duration

	addresses   []string
	connections []*grpc.ClientConn
	current     atomic.Int64
	lastDial    sync.Map // each address's error, or nil
}

// New connects to nothing yet. An address without a port gets the default one.
// TLS is for dial to add; see Secure.
func New(addresses []string, dial Dial) (*Client, error) {
	if len(addresses) == 0 {
		return nil, errors.New("no server address")
	}
	c := &Client{}
	dialAndNote := func(ctx context.Context, address string) (net.Conn, error) {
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
			grpc.WithContextDialer(dialAndNote),
			grpc.WithConnectParams(
				grpc.ConnectParams{
					Backoff:           backoff.Config{BaseDelay: retryPause, Multiplier: 1, MaxDelay: retryPause},
					MinConnectTimeout: connectTimeout,
				},
			),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxResponse)),
		)
		if err != nil {
			c.Close()
			return nil, fmt.Errorf("server %q: %w", address, err)
		}
		c.addresses, c.connections = append(c.addresses, address), append(c.connections, connection)
	}
	c.SessionsClient, c.ClusterClient, c.ServicesClient = api.NewSessionsClient(c), api.NewClusterClient(c), api.NewServicesClient(c)
	return c, nil
}

// Close closes the connections.
func (c *Client) Close() {
	for _, connection := range c.connections {
		_ = connection.Close() // fails only if closed already
	}
}

// RequestID returns a fresh one.
func RequestID() string { return rand.Text() }

func reachable(ctx context.Context, connection *grpc.ClientConn) bool {
	connection.Connect()
	for state := connection.GetState(); ; state = connection.GetState() {
		if state == connectivity.Ready || state == connectivity.TransientFailure || !connection.WaitForStateChange(ctx, state) {
			return state == connectivity.Ready
		}
	}
}

// onAnyNode gives up at once if no node can even be reached.
func (c *Client) onAnyNode(ctx context.Context, call func(*grpc.ClientConn) error) (err error) {
	for unreached := 0; unreached < len(c.connections) && ctx.Err() == nil; {
		current := c.current.Load()
		if connection := c.connections[current]; !reachable(ctx, connection) {
			unreached++
		} else {
			attempt := call(connection)
			if code := status.Code(attempt); code != codes.Unavailable && code != codes.DeadlineExceeded {
				return attempt
			} else if code == codes.Unavailable || err == nil {
				err = attempt // a node's reason says more than a timeout
			}
			unreached = 0
			time.Sleep(retryPause)
		}
		c.current.CompareAndSwap(current, (current+1)%int64(len(c.connections)))
	}
	// One attempt's timeout is not the caller's.
	if err == nil || status.Code(err) == codes.DeadlineExceeded && ctx.Err() == nil {
		err = status.Errorf(codes.Unavailable, "no node answers at %s%s", strings.Join(c.addresses, ", "), c.suspicion())
	}
	return err
}

// suspicion says what TLS has to do with it, if a node is there but cannot be talked to.
func (c *Client) suspicion() string {
	for i, address := range c.addresses {
		outcome, dialled := c.lastDial.Load(address)
		err, _ := outcome.(error)
		if _, is := errors.AsType[tls.RecordHeaderError](err); is {
			return "; " + address + " speaks plain text, not TLS"
		} else if _, is := errors.AsType[*tls.CertificateVerificationError](err); is {
			return fmt.Sprintf("; %s is no node of this authority: %v", address, err)
		} else if dialled && err == nil && c.connections[i].GetState() == connectivity.TransientFailure {
			return "; " + address + " hangs up, as it does on a client without a certificate that it trusts"
		}
	}
	return ""
}

// Invoke implements [grpc.ClientConnInterface].
func (c *Client) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	return c.onAnyNode(ctx, func(connection *grpc.ClientConn) error {
		ctx := ctx
		if c.AttemptTimeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, c.AttemptTimeout)
			defer cancel()
		}
		return connection.Invoke(ctx, method, request, response, options...)
	})
}

// NewStream implements [grpc.ClientConnInterface]. A stream stays with its node.
func (c *Client) NewStream(
	ctx context.Context,
	description *grpc.StreamDesc,
	method string,
	options ...grpc.CallOption,
) (stream grpc.ClientStream, err error) {
	err = c.onAnyNode(ctx, func(connection *grpc.ClientConn) (err error) {
		stream, err = connection.NewStream(ctx, description, method, options...)
		return err
	})
	return stream, err
}

// Each calls visit with every session, or with those of one node.
func (c *Client) Each(ctx context.Context, node string, visit func(*api.Session) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.ListSessions(ctx, &api.ListSessionsRequest{Node: node})
	for err == nil {
		var response *api.ListSessionsResponse
		response, err = stream.Recv()
		for _, session := range response.GetSessions() {
			if err := visit(session); err != nil {
				return err
			}
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
