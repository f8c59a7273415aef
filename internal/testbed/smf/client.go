// Package smf is the control plane's end of PFCP (3GPP TS 29.244), for testing
// gateways. It shares no code with the cluster's end, so each checks the other.
//
// Make a [Client] on a socket, and [Client.Associate]. Then [Client.Establish] makes
// sessions as Open5GS does, and [Client.Request], [Client.Send] and [Client.Exchange]
// send anything else. Calls block until they are answered, and any number may run
// at once. Meanwhile the client answers the gateway's requests.
package smf

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/inet"
)

// ErrNoAnswer means that every attempt at a request went unanswered.
var ErrNoAnswer = errors.New("no answer")

// Options describe an SMF. Only Gateway is required.
type Options struct {
	Gateway netip.AddrPort
	// NodeID is an address or a name. It defaults to the socket's address.
	NodeID string
	// Started is the recovery time stamp. It defaults to now.
	Started time.Time
	// Attempts and Interval default to Open5GS's: 3, and 2.5 s.
	Attempts int
	Interval time.Duration

	// OnReport gets each request of the gateway's but heartbeats, once, before it is
	// answered. Tap gets each datagram from the gateway. Both may keep what they get.
	// They run on the goroutine that receives, so they must not wait for an answer.
	OnReport func(*Message)
	Tap      func(datagram []byte)
}

// Counts say how a client has fared.
type Counts struct {
	Requests      uint64 `json:"requests"`
	Retransmitted uint64 `json:"retransmitted"`
	Unanswered    uint64 `json:"unanswered"`
	// Malformed counts the gateway's messages that Parse refused.
	Malformed uint64 `json:"malformed"`
	// Restarts counts changes of the gateway's recovery time stamp.
	Restarts uint64 `json:"gateway_restarts"`
	// SlowestMS is the longest wait for an answer, with retransmissions.
	SlowestMS float64 `json:"slowest_ms"`
}

// Client is one SMF, talking to one gateway.
type Client struct {
	socket        inet.Socket
	address       netip.AddrPort
	options       Options
	nodeID, stamp Elements
	sequence      atomic.Uint32
	lastSEID      atomic.Uint64
	features      atomic.Uint32
	closed        chan struct{}

	calls struct {
		sync.Mutex
		waiting map[uint32]chan *Message // by sequence number
		counts  Counts
	}

	// These belong to the goroutine that receives.
	gatewaySEIDs map[uint64]uint64 // by the SMF's
	gatewayStamp uint32
	answered     answerMemory
}

// New takes over a socket, which must be bound to an address, and sends nothing yet.
func New(socket inet.Socket, options Options) *Client {
	address, _ := netip.ParseAddrPort(socket.LocalAddr().String())
	options.Attempts, options.Interval = cmp.Or(options.Attempts, 3), cmp.Or(options.Interval, 2500*time.Millisecond)
	c := &Client{
		socket: socket, address: address, options: options, closed: make(chan struct{}),
		nodeID:       Encode(ie.NewNodeIDHeuristic(cmp.Or(options.NodeID, address.Addr().String()))),
		stamp:        Encode(ie.NewRecoveryTimeStamp(cmp.Or(options.Started, time.Now()))),
		gatewaySEIDs: map[uint64]uint64{}, answered: answerMemory{seed: maphash.MakeSeed()},
	}
	c.calls.waiting = map[uint32]chan *Message{}
	// The gateway may still remember its answers to the last client at this address.
	c.sequence.Store(rand.Uint32())
	go c.receive()
	return c
}

// Close closes the socket, and leaves the association and its sessions as they are.
func (c *Client) Close() error {
	err := c.socket.Close()
	<-c.closed
	return err
}

// Address is where the client listens.
func (c *Client) Address() netip.AddrPort { return c.address }

// Counts returns the counts so far.
func (c *Client) Counts() Counts {
	c.calls.Lock()
	defer c.calls.Unlock()
	return c.calls.counts
}

func (c *Client) count(change func(*Counts)) {
	c.calls.Lock()
	defer c.calls.Unlock()
	change(&c.calls.counts)
}

// NextSequence returns a fresh sequence number.
func (c *Client) NextSequence() uint32 { return c.sequence.Add(1) & sequenceMask }

// Request sends a request of a type, and returns the answer, whatever its cause.
// [Encode] turns go-pfcp's elements into a part.
func (c *Client) Request(ctx context.Context, kind uint8, seid uint64, parts ...Elements) (*Message, error) {
	return c.Exchange(ctx, Marshal(kind, seid, c.NextSequence(), parts...))
}

// Send is Request for a message of go-pfcp's, in which it sets the sequence number.
func (c *Client) Send(ctx context.Context, request message.Message) (*Message, error) {
	request.SetSequenceNumber(c.NextSequence())
	datagram := make([]byte, request.MarshalLen())
	if err := request.MarshalTo(datagram); err != nil {
		return nil, err
	}
	return c.Exchange(ctx, datagram)
}

// Exchange sends a datagram as it is, again if need be, until an answer has its
// sequence number. All but that number may be malformed.
func (c *Client) Exchange(ctx context.Context, datagram []byte) (*Message, error) {
	request, size := parseHeader(datagram)
	if size == 0 {
		return nil, fmt.Errorf("%w: it has no sequence number", ErrMalformed)
	}
	answers, begun := make(chan *Message, 1), time.Now()
	if !c.expect(request.Sequence, answers) {
		return nil, fmt.Errorf("a request with sequence number %d is under way", request.Sequence)
	}
	answer, err := c.transmit(ctx, datagram, answers)
	c.calls.Lock()
	defer c.calls.Unlock()
	delete(c.calls.waiting, request.Sequence)
	c.calls.counts.SlowestMS = max(c.calls.counts.SlowestMS, float64(time.Since(begun).Microseconds())/1000)
	return answer, err
}

func (c *Client) expect(sequence uint32, answers chan *Message) bool {
	c.calls.Lock()
	defer c.calls.Unlock()
	if c.calls.waiting[sequence] != nil {
		return false
	}
	c.calls.waiting[sequence] = answers
	c.calls.counts.Requests++
	return true
}

func (c *Client) transmit(ctx context.Context, datagram []byte, answers chan *Message) (*Message, error) {
	for attempt := range c.options.Attempts {
		if attempt > 0 {
			c.count(func(n *Counts) { n.Retransmitted++ })
		}
		if err := c.Write(datagram); err != nil {
			return nil, err
		}
		select {
		case answer := <-answers:
			return answer, nil
		case <-time.After(c.options.Interval):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-c.closed:
			return nil, net.ErrClosed
		}
	}
	c.count(func(n *Counts) { n.Unanswered++ })
	return nil, fmt.Errorf("%w from %v in %d attempts", ErrNoAnswer, c.options.Gateway, c.options.Attempts)
}

// Write sends a datagram once, and waits for nothing.
func (c *Client) Write(datagram []byte) error {
	_, err := c.socket.WriteToUDPAddrPort(datagram, c.options.Gateway)
	return err
}

func (c *Client) receive() {
	defer close(c.closed)
	buffer := make([]byte, 1<<16)
	for {
		size, from, err := c.socket.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		// Real SMFs know a gateway by its address and port, and hear nobody else.
		if from.Addr().Unmap() == c.options.Gateway.Addr() && from.Port() == c.options.Gateway.Port() {
			c.take(bytes.Clone(buffer[:size]))
		}
	}
}

func (c *Client) take(datagram []byte) {
	if c.options.Tap != nil {
		c.options.Tap(datagram)
	}
	m, err := Parse(datagram)
	if err != nil {
		c.count(func(n *Counts) { n.Malformed++ })
		return
	}
	if c.learn(m); m.IsRequest() {
		c.serve(m)
		return
	}
	c.calls.Lock()
	defer c.calls.Unlock()
	select {
	case c.calls.waiting[m.Sequence] <- m:
	default: // a second answer, or a late one
	}
}

// learn follows the gateway's restarts and sessions, however they were asked for.
func (c *Client) learn(m *Message) {
	if stamp := m.RecoveryStamp(); stamp != 0 && stamp != c.gatewayStamp {
		if c.gatewayStamp != 0 {
			c.count(func(n *Counts) { n.Restarts++ })
		}
		c.gatewayStamp = stamp
	}
	switch {
	case m.Cause() != ie.CauseRequestAccepted:
	case m.Type == message.MsgTypeSessionEstablishmentResponse:
		c.gatewaySEIDs[m.SEID] = m.SenderSEID()
	case m.Type == message.MsgTypeSessionDeletionResponse:
		delete(c.gatewaySEIDs, m.SEID)
	}
}
