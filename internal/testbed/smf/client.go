// Package smf is the SMF's end of PFCP (3GPP TS 29.244), for testing gateways (UPFs). It
// shares no code with the cluster's end, so each checks the other.
//
// Make a [Client] on a socket, and call [Client.Associate]. Then [Client.Establish] creates a
// [Session] with the rules that Open5GS would send, and [Client.Request], [Client.Send] and
// [Client.Exchange] send anything else. Calls block until they are answered, and any number
// may run at once. Meanwhile the client answers the gateway's requests.
//
// A [Message] is not decoded into a tree. Its information elements (IEs) stay in wire format,
// as [Elements], and are read in place. An "answer" is a PFCP response, and a "kind" is the type
// number of a message or an IE.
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
	// Started is the time in the SMF's Recovery Time Stamp. It defaults to now.
	Started time.Time
	// Attempts is how often a request is sent, and Interval is the wait after each attempt.
	// They default to Open5GS's values: 3, and 2.5 s.
	Attempts int
	Interval time.Duration

	// OnReport is called once for each request from the gateway, except heartbeats, before the
	// request is answered. Tap is called with each datagram from the gateway. Both may keep their
	// argument. They run on the receiving goroutine, so they must not wait for an answer.
	OnReport func(*Message)
	Tap      func(datagram []byte)
}

// Counts are a client's statistics.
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
	nodeID, stamp Elements      // the client's Node ID and Recovery Time Stamp IEs
	sequence      atomic.Uint32 // the last sequence number used
	lastSEID      atomic.Uint64
	features      atomic.Uint32 // the gateway's Features
	closed        chan struct{} // closed when the receiving goroutine ends

	calls struct {
		sync.Mutex
		waiting map[uint32]chan *Message // where to deliver each outstanding request's answer, by sequence number
		counts  Counts
	}

	// These fields belong to the receiving goroutine.
	gatewaySEIDs map[uint64]uint64 // the gateway's SEID of each session, by the SMF's SEID
	gatewayStamp uint32            // the gateway's latest recovery time stamp
	answered     answerCache
}

// New returns a client that owns the socket, which must be bound to an address. It sends nothing yet.
func New(socket inet.Socket, options Options) *Client {
	address, _ := netip.ParseAddrPort(socket.LocalAddr().String())
	options.Attempts = cmp.Or(options.Attempts, 3)
	options.Interval = cmp.Or(options.Interval, 2500*time.Millisecond)
	c := &Client{
		socket: socket, address: address, options: options, closed: make(chan struct{}),
		nodeID:       Encode(ie.NewNodeIDHeuristic(cmp.Or(options.NodeID, address.Addr().String()))),
		stamp:        Encode(ie.NewRecoveryTimeStamp(cmp.Or(options.Started, time.Now()))),
		gatewaySEIDs: map[uint64]uint64{}, answered: answerCache{seed: maphash.MakeSeed()},
	}
	c.calls.waiting = map[uint32]chan *Message{}
	// Start at a random number, since the gateway may still remember its answers to the last client at this address.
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

// Address returns the address of the client's socket.
func (c *Client) Address() netip.AddrPort { return c.address }

// Counts returns the counts so far.
func (c *Client) Counts() Counts {
	c.calls.Lock()
	defer c.calls.Unlock()
	return c.calls.counts
}

// updateCounts changes the statistics under their lock.
func (c *Client) updateCounts(change func(*Counts)) {
	c.calls.Lock()
	defer c.calls.Unlock()
	change(&c.calls.counts)
}

// NextSequence returns a fresh sequence number.
func (c *Client) NextSequence() uint32 { return c.sequence.Add(1) & sequenceMask }

// Request sends a request of the given type with the given IEs, and returns the answer, whatever
// its cause. [Encode] turns go-pfcp's IEs into a part.
func (c *Client) Request(ctx context.Context, kind uint8, seid uint64, parts ...Elements) (*Message, error) {
	return c.Exchange(ctx, Marshal(kind, seid, c.NextSequence(), parts...))
}

// Send is Request for a message built with go-pfcp. It sets the message's sequence number.
func (c *Client) Send(ctx context.Context, request message.Message) (*Message, error) {
	request.SetSequenceNumber(c.NextSequence())
	datagram := make([]byte, request.MarshalLen())
	if err := request.MarshalTo(datagram); err != nil {
		return nil, err
	}
	return c.Exchange(ctx, datagram)
}

// Exchange sends a datagram as it is, and retransmits it until an answer has its sequence
// number (TS 29.244, 6.4). Everything but that number may be malformed.
func (c *Client) Exchange(ctx context.Context, datagram []byte) (*Message, error) {
	request, size := parseHeader(datagram)
	if size == 0 {
		return nil, fmt.Errorf("%w: it has no sequence number", ErrMalformed)
	}
	answers, begun := make(chan *Message, 1), time.Now()
	if registered := c.registerCall(request.Sequence, answers); !registered {
		return nil, fmt.Errorf("a request with sequence number %d is under way", request.Sequence)
	}
	answer, err := c.transmit(ctx, datagram, answers)
	c.calls.Lock()
	defer c.calls.Unlock()
	delete(c.calls.waiting, request.Sequence)
	c.calls.counts.SlowestMS = max(c.calls.counts.SlowestMS, float64(time.Since(begun).Microseconds())/1000)
	return answer, err
}

// registerCall has the answer with a sequence number delivered to a channel. It reports false
// if another request with that number is outstanding.
func (c *Client) registerCall(sequence uint32, answers chan *Message) bool {
	c.calls.Lock()
	defer c.calls.Unlock()
	if c.calls.waiting[sequence] != nil {
		return false
	}
	c.calls.waiting[sequence] = answers
	c.calls.counts.Requests++
	return true
}

// transmit sends a request until its answer arrives or the attempts run out.
func (c *Client) transmit(ctx context.Context, datagram []byte, answers chan *Message) (*Message, error) {
	for attempt := range c.options.Attempts {
		if attempt > 0 {
			c.updateCounts(func(n *Counts) { n.Retransmitted++ })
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
	c.updateCounts(func(n *Counts) { n.Unanswered++ })
	return nil, fmt.Errorf("%w from %v in %d attempts", ErrNoAnswer, c.options.Gateway, c.options.Attempts)
}

// Write sends a datagram once, and waits for nothing.
func (c *Client) Write(datagram []byte) error {
	_, err := c.socket.WriteToUDPAddrPort(datagram, c.options.Gateway)
	return err
}

// receive handles the gateway's datagrams until the socket is closed.
func (c *Client) receive() {
	defer close(c.closed)
	buffer := make([]byte, 1<<16)
	for {
		size, from, err := c.socket.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		// Real SMFs know a gateway by its address and port, and ignore other senders.
		if from.Addr().Unmap() == c.options.Gateway.Addr() && from.Port() == c.options.Gateway.Port() {
			c.handleDatagram(bytes.Clone(buffer[:size]))
		}
	}
}

// handleDatagram answers a request from the gateway, or passes an answer to the call that waits for it.
func (c *Client) handleDatagram(datagram []byte) {
	if c.options.Tap != nil {
		c.options.Tap(datagram)
	}
	m, err := Parse(datagram)
	if err != nil {
		c.updateCounts(func(n *Counts) { n.Malformed++ })
		return
	}
	c.trackGateway(m)
	if m.IsRequest() {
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

// trackGateway counts the gateway's restarts and records its SEIDs. It reads only the gateway's
// messages, so it also covers sessions that were established with raw requests.
func (c *Client) trackGateway(m *Message) {
	if stamp := m.RecoveryStamp(); stamp != 0 && stamp != c.gatewayStamp {
		if c.gatewayStamp != 0 {
			c.updateCounts(func(n *Counts) { n.Restarts++ })
		}
		c.gatewayStamp = stamp
	}
	switch {
	case m.Cause() != ie.CauseRequestAccepted:
		// Only an accepted request creates or deletes a session.
	case m.Type == message.MsgTypeSessionEstablishmentResponse:
		c.gatewaySEIDs[m.SEID] = m.SenderSEID()
	case m.Type == message.MsgTypeSessionDeletionResponse:
		delete(c.gatewaySEIDs, m.SEID)
	}
}
