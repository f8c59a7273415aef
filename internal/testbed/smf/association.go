package smf

import (
	"context"
	"fmt"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// Features holds the first four octets of UP Function Features (TS 29.244, 8.2.25), the first octet lowest.
type Features uint32

// The UP features that change what this SMF asks of a gateway.
const (
	FTUP Features = 1 << 4  // the gateway allocates its own F-TEIDs
	MNOP Features = 1 << 20 // the gateway counts packets as well as bytes
)

// Has reports whether the gateway advertised a feature when the association was set up.
func (c *Client) Has(feature Features) bool { return Features(c.features.Load())&feature != 0 }

// NodeID returns the client's Node ID IE.
func (c *Client) NodeID() Elements { return c.nodeID }

// FSEID returns the F-SEID IE for one of the client's sessions (TS 29.244, 8.2.37).
func (c *Client) FSEID(seid uint64) Elements {
	address := c.address.Addr()
	family := flagIf(address.Is4(), addressV4) | flagIf(address.Is6(), addressV6)
	return Element(ie.FSEID, be.AppendUint64([]byte{family}, seid), address.AsSlice())
}

// Associate sets up the PFCP association, and stores the features that the gateway advertises.
func (c *Client) Associate(ctx context.Context) (*Message, error) {
	answer, err := c.requestAccepted(ctx, message.MsgTypeAssociationSetupRequest, 0, c.nodeID, c.stamp, Encode(ie.NewCPFunctionFeatures(0)))
	if err != nil {
		return answer, fmt.Errorf("set up the PFCP association: %w", err)
	}
	var features uint32
	for i := range 4 {
		features |= uint32(answer.Find(ie.UPFunctionFeatures).Octet(i)) << (8 * i)
	}
	c.features.Store(features)
	return answer, nil
}

// Heartbeat sends a Heartbeat Request, and returns the gateway's recovery time stamp. The
// client never sends heartbeats on its own.
func (c *Client) Heartbeat(ctx context.Context) (stamp uint32, err error) {
	answer, err := c.requestAccepted(ctx, message.MsgTypeHeartbeatRequest, 0, c.stamp)
	if err != nil {
		return 0, fmt.Errorf("heartbeat: %w", err)
	}
	return answer.RecoveryStamp(), nil
}

// Release ends the association, and so its sessions. Not every gateway answers it.
func (c *Client) Release(ctx context.Context) error {
	if _, err := c.requestAccepted(ctx, message.MsgTypeAssociationReleaseRequest, 0, c.nodeID); err != nil {
		return fmt.Errorf("release the PFCP association: %w", err)
	}
	return nil
}

// requestAccepted is Request, but also fails if the answer has the wrong type or rejects the
// request. It then returns the answer with the error.
func (c *Client) requestAccepted(ctx context.Context, kind uint8, seid uint64, parts ...Elements) (*Message, error) {
	answer, err := c.Request(ctx, kind, seid, parts...)
	if err != nil {
		return nil, err
	}
	if answer.Type != kind+1 { // a response's type is its request's plus one (TS 29.244, 7.3)
		return answer, fmt.Errorf("a request of type %d got an answer of type %d", kind, answer.Type)
	}
	return answer, answer.Err()
}
