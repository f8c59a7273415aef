package smf

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// Session is a default session as Open5GS makes it: a PDR for each direction, and two more
// that carry router solicitations to the SMF and its advertisements back. The URR
// counts both directions, as it does with online charging.
type Session struct {
	// IPv4 and IPv6 are the UE's addresses. At least one must be set.
	IPv4, IPv6 netip.Addr
	// QFI is 0 for LTE.
	QFI uint8
	// OverIPv4 says that the uplink tunnel is IPv4, which some gateways must be told.
	OverIPv4 bool
	// UplinkKbps and DownlinkKbps are the AMBR. Each defaults to 1 Gbit/s.
	UplinkKbps, DownlinkKbps uint64
	// Threshold is the number of bytes after which usage is reported. It defaults to 100 MiB.
	Threshold uint64
	// Downlink is the base station's tunnel. If it is not set, the session begins idle.
	Downlink Tunnel
	// Solicitations is the tunnel on which the SMF receives router solicitations. It defaults
	// to a tunnel at the client's address.
	Solicitations Tunnel

	// SEID is the SMF's ID for the session. Establish chooses it if it is 0.
	SEID uint64
	// GatewaySEID is the gateway's ID for the session. Establish sets it.
	GatewaySEID uint64
	// Uplink and Advertisements are the tunnels on which the gateway receives from the base station
	// and from the SMF. Establish sets them, unless both are given, as in a restoration.
	Uplink, Advertisements Tunnel
}

// Establish creates the session, and checks the answer. Like every call on a
// session, it returns the answer if there was one, even with an error.
func (c *Client) Establish(ctx context.Context, s *Session) (*Message, error) {
	c.Complete(s)
	answer, err := c.requestAccepted(ctx, message.MsgTypeSessionEstablishmentRequest, 0, c.Establishment(s))
	if err == nil {
		err = s.Accept(answer)
	}
	if err != nil {
		return answer, fmt.Errorf("establish session %d: %w", s.SEID, err)
	}
	return answer, nil
}

// Complete fills in the SEID and the tunnels that the SMF chooses, where they are not set.
// Establish calls it.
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

// Accept checks a Session Establishment Response, and copies the gateway's SEID and tunnels from it.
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

// Modify sends a Session Modification Request with the given IEs, and fails unless it is accepted.
func (c *Client) Modify(ctx context.Context, s *Session, parts ...Elements) (*Message, error) {
	return c.sessionRequest(ctx, "modify", message.MsgTypeSessionModificationRequest, s, parts...)
}

// Activate has the gateway forward the downlink to a base station, with any packets that it buffered.
func (c *Client) Activate(ctx context.Context, s *Session, to Tunnel) (*Message, error) {
	return c.updateDownlink(ctx, s, to, nil)
}

// Handover is Activate with an End Marker for the old tunnel.
func (c *Client) Handover(ctx context.Context, s *Session, to Tunnel) (*Message, error) {
	return c.updateDownlink(ctx, s, to, sendEndMarker)
}

// updateDownlink points the downlink FAR at a tunnel. Flags is a PFCPSMReq-Flags IE, or nil.
func (c *Client) updateDownlink(ctx context.Context, s *Session, to Tunnel, flags Elements) (*Message, error) {
	s.Downlink = to
	return c.Modify(
		ctx,
		s,
		Element(ie.UpdateFAR, forwardDownlink, Element(ie.UpdateForwardingParameters, toAccess, to.OuterHeader(), flags)),
	)
}

// Idle has the gateway buffer the downlink, and report the first packet that it buffers.
func (c *Client) Idle(ctx context.Context, s *Session) (*Message, error) {
	s.Downlink = Tunnel{}
	return c.Modify(ctx, s, Element(ie.UpdateFAR, bufferDownlink))
}

// Query asks for the usage since the last report, which the gateway puts in its answer.
func (c *Client) Query(ctx context.Context, s *Session) (*Message, error) {
	return c.Modify(ctx, s, queryURR)
}

// Delete ends the session. The answer holds the session's final usage report.
func (c *Client) Delete(ctx context.Context, s *Session) (*Message, error) {
	return c.sessionRequest(ctx, "delete", message.MsgTypeSessionDeletionRequest, s)
}

// sessionRequest sends a request for an established session, and fails unless the answer accepts
// it and names that session. The verb goes into the error's text.
func (c *Client) sessionRequest(ctx context.Context, verb string, kind uint8, s *Session, parts ...Elements) (*Message, error) {
	answer, err := c.requestAccepted(ctx, kind, s.GatewaySEID, parts...)
	if err == nil && answer.SEID != s.SEID {
		err = fmt.Errorf("the answer is for session %d", answer.SEID)
	}
	if err != nil {
		return answer, fmt.Errorf("%s session %d: %w", verb, s.SEID, err)
	}
	return answer, nil
}
