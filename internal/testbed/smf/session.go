package smf

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// Session is a default session as Open5GS makes it: a PDR each way, and two more
// that carry router solicitations to the SMF and its advertisements back. The URR
// counts both ways, as it does with online charging.
type Session struct {
	// IPv4 and IPv6 are the subscriber's addresses. One is enough.
	IPv4, IPv6 netip.Addr
	// QFI is 0 for LTE.
	QFI uint8
	// OverIPv4 says that the uplink tunnel is IPv4, which some gateways must be told.
	OverIPv4 bool
	// UplinkKbps and DownlinkKbps are the AMBR. Each defaults to 1 Gbit/s.
	UplinkKbps, DownlinkKbps uint64
	// Threshold is the bytes after which usage is reported. It defaults to 100 MiB.
	Threshold uint64
	// Downlink is the base station's tunnel. Without one, the session begins idle.
	Downlink Tunnel
	// Solicitations is the SMF's own tunnel. It defaults to one at the client's address.
	Solicitations Tunnel

	// SEID is the SMF's. Establish chooses one if it is 0.
	SEID uint64
	// GatewaySEID is set by Establish.
	GatewaySEID uint64
	// Uplink and Advertisements are the gateway's tunnels. Establish sets them, unless
	// both are given, as in a restoration.
	Uplink, Advertisements Tunnel
}

// Establish creates the session, and checks the answer. Like every call on a
// session, it returns the answer if there was one, even with an error.
func (c *Client) Establish(ctx context.Context, s *Session) (*Message, error) {
	c.Complete(s)
	answer, err := c.demand(ctx, message.MsgTypeSessionEstablishmentRequest, 0, c.Establishment(s))
	if err == nil {
		err = s.Accept(answer)
	}
	if err != nil {
		return answer, fmt.Errorf("establish session %d: %w", s.SEID, err)
	}
	return answer, nil
}

// Complete fills in what the SMF chooses. Establish calls it.
func (c *Client) Complete(s *Session) {
	number := c.lastSEID.Add(1)
	if s.SEID == 0 {
		s.SEID = number
	}
	if !s.Solicitations.IsValid() {
		s.Solicitations = TunnelAt(c.address.Addr(), uint32(number))
	}
	if !s.Uplink.IsValid() && !c.Has(FTUP) {
		// Open5GS too takes such a gateway's PFCP address for its GTP-U address.
		gateway := c.options.Gateway.Addr()
		s.Uplink, s.Advertisements = TunnelAt(gateway, uint32(2*number)), TunnelAt(gateway, uint32(2*number+1))
	}
}

// Accept takes the gateway's choices from its answer to the establishment.
func (s *Session) Accept(answer *Message) error {
	s.GatewaySEID = answer.SenderSEID()
	switch {
	case answer.SEID != s.SEID:
		return fmt.Errorf("the answer is for session %d", answer.SEID)
	case answer.Find(ie.NodeID) == nil || s.GatewaySEID == 0:
		return errors.New("the answer lacks its Node ID or F-SEID")
	case s.Uplink.IsValid():
		return nil
	}
	s.Uplink, s.Advertisements = answer.CreatedTunnel(UplinkPDR), answer.CreatedTunnel(AdvertisementPDR)
	switch {
	case !s.Uplink.IsValid() || !s.Advertisements.IsValid():
		return errors.New("the answer lacks an F-TEID that the gateway was to choose")
	case answer.CreatedTunnel(SolicitationPDR) != s.Uplink:
		return errors.New("two PDRs with one CHOOSE ID got different F-TEIDs")
	case s.Advertisements == s.Uplink:
		return errors.New("two PDRs with no common CHOOSE ID got the same F-TEID")
	}
	return nil
}

// Modify sends a modification, which must be accepted.
func (c *Client) Modify(ctx context.Context, s *Session, parts ...Elements) (*Message, error) {
	return c.onSession(ctx, "modify", message.MsgTypeSessionModificationRequest, s, parts...)
}

// Activate forwards the downlink, and what was buffered, to a base station.
func (c *Client) Activate(ctx context.Context, s *Session, to Tunnel) (*Message, error) {
	return c.redirect(ctx, s, to, nil)
}

// Handover is Activate with an End Marker for the old tunnel.
func (c *Client) Handover(ctx context.Context, s *Session, to Tunnel) (*Message, error) {
	return c.redirect(ctx, s, to, sendEndMarker)
}

func (c *Client) redirect(ctx context.Context, s *Session, to Tunnel, flags Elements) (*Message, error) {
	s.Downlink = to
	return c.Modify(
		ctx,
		s,
		Element(ie.UpdateFAR, forwardDownlink, Element(ie.UpdateForwardingParameters, toAccess, to.OuterHeader(), flags)),
	)
}

// Idle has the gateway buffer the downlink, and report its first packet.
func (c *Client) Idle(ctx context.Context, s *Session) (*Message, error) {
	s.Downlink = Tunnel{}
	return c.Modify(ctx, s, Element(ie.UpdateFAR, bufferDownlink))
}

// Query asks for the usage since the last report. It is in the answer.
func (c *Client) Query(ctx context.Context, s *Session) (*Message, error) {
	return c.Modify(ctx, s, queryURR)
}

// Delete ends the session. The answer has its last usage.
func (c *Client) Delete(ctx context.Context, s *Session) (*Message, error) {
	return c.onSession(ctx, "delete", message.MsgTypeSessionDeletionRequest, s)
}

func (c *Client) onSession(ctx context.Context, verb string, kind uint8, s *Session, parts ...Elements) (*Message, error) {
	answer, err := c.demand(ctx, kind, s.GatewaySEID, parts...)
	if err == nil && answer.SEID != s.SEID {
		err = fmt.Errorf("the answer is for session %d", answer.SEID)
	}
	if err != nil {
		return answer, fmt.Errorf("%s session %d: %w", verb, s.SEID, err)
	}
	return answer, nil
}
