package sim

import (
	"bytes"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// pfcpCapture is the part of a Capture that a PFCP replay uses: the PFCP requests and the user
// packets, in the order of the file.
type pfcpCapture struct {
	script           []step // what a replay sends, in order
	hasEstablishment bool   // a Session Establishment Request has been seen
	// smfToGateway holds the address pairs that lead from an SMF to a gateway.
	smfToGateway map[addressPair]bool
	// gateways holds the GTP-U addresses of the recorded gateways.
	gateways map[inet.Addr]bool
	requests map[transaction]*recordedRequest // to find the request of an answer or a retransmission
}

// step is one item of a replay. Exactly one of its fields is set.
type step struct {
	request *recordedRequest
	packet  *userPacket
}

// addressPair is the source and the destination of an IP packet.
type addressPair struct{ from, to inet.Addr }

func (p addressPair) reversed() addressPair { return addressPair{from: p.to, to: p.from} }

// transaction identifies a PFCP request.
type transaction struct {
	addressPair
	sequence uint32
	kind     uint8 // the request's message type
}

// recordedRequest is a PFCP request in a capture. A retransmission is another step of the script
// with the same recordedRequest.
type recordedRequest struct {
	*smf.Message
	addressPair
	frame  int          // the frame's number in the file, from 1
	answer *smf.Message // nil if the capture has none
}

func newPFCPCapture() pfcpCapture {
	return pfcpCapture{smfToGateway: map[addressPair]bool{}, gateways: map[inet.Addr]bool{}, requests: map[transaction]*recordedRequest{}}
}

// HasSignalling reports whether the capture is best replayed with its own PFCP requests. That is so
// if it establishes a session, or has an SMF's PFCP and no user packets.
func (c *Capture) HasSignalling() bool {
	return c.hasEstablishment || len(c.smfToGateway) > 0 && c.Empty()
}

// addPFCP adds a request to the script, or attaches an answer to its request. It returns the
// reason why a replay without PFCP skips the frame.
func (c *Capture) addPFCP(pair addressPair, datagram []byte) (reason string) {
	m, err := smf.Parse(datagram)
	if err != nil {
		return "malformed PFCP"
	}
	c.learnRoles(pair, m)
	c.learnGateways(m.Elements)
	if !m.IsRequest() { // an answer's type is its request's plus one
		if request := c.requests[transaction{addressPair: pair.reversed(), sequence: m.Sequence, kind: m.Type - 1}]; request != nil {
			request.answer = m
		}
		return notTunnelled
	}
	key := transaction{addressPair: pair, sequence: m.Sequence, kind: m.Type}
	if earlier := c.requests[key]; earlier == nil || !bytes.Equal(earlier.Raw, m.Raw) {
		c.requests[key] = &recordedRequest{Message: m, addressPair: pair, frame: c.Frames}
	}
	c.script = append(c.script, step{request: c.requests[key]})
	c.hasEstablishment = c.hasEstablishment || m.Type == message.MsgTypeSessionEstablishmentRequest
	return notTunnelled
}

// learnRoles works out which address is the SMF's. It goes by IEs and messages that only one side
// sends, since either side may set up the association.
func (c *pfcpCapture) learnRoles(pair addressPair, m *smf.Message) {
	switch {
	case m.Find(ie.CPFunctionFeatures) != nil || changesSession(m.Type):
		c.smfToGateway[pair] = true
	case m.Find(ie.UPFunctionFeatures) != nil:
		c.smfToGateway[pair.reversed()] = true
	}
}

// changesSession reports whether a message type is a request to establish, modify or delete a session.
func changesSession(kind uint8) bool {
	return kind == message.MsgTypeSessionEstablishmentRequest || kind == message.MsgTypeSessionModificationRequest ||
		kind == message.MsgTypeSessionDeletionRequest
}

// learnGateways adds the F-TEID addresses in a message's PDRs to c.gateways.
func (c *pfcpCapture) learnGateways(elements smf.Elements) {
	for kind, rule := range elements.All() {
		if kind == ie.CreatePDR || kind == ie.UpdatePDR {
			rule = rule.Find(ie.PDI)
		} else if kind != ie.CreatedPDR && kind != ie.UpdatedPDR {
			continue
		}
		for _, end := range splitByAddress(rule.Find(ie.FTEID).FTEID()) {
			c.gateways[end.address] = true
		}
	}
}

// splitByAddress returns a tunnel for each address of t, IPv4 first. It skips unspecified addresses.
func splitByAddress(t smf.Tunnel) (ends []tunnel) {
	if t.V4.IsValid() && !t.V4.IsUnspecified() {
		ends = append(ends, tunnel{inet.AddrFrom(t.V4), t.TEID})
	}
	if t.V6.IsValid() && !t.V6.IsUnspecified() {
		ends = append(ends, tunnel{inet.AddrFrom(t.V6), t.TEID})
	}
	return ends
}
