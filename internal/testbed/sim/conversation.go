package sim

import (
	"bytes"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// conversation is a capture's PFCP requests, with its user packets among them.
type conversation struct {
	script      []step
	establishes bool
	// controls says of a path whether it leads from an SMF to a gateway.
	controls map[path]bool
	// gateways has the addresses of the recorded gateways' tunnels.
	gateways map[inet.Addr]bool
	asked    map[transaction]*recorded
}

// step is a request or a packet.
type step struct {
	request *recorded
	packet  *userPacket
}

type path struct{ from, to inet.Addr }

func (p path) reversed() path { return path{p.to, p.from} }

type transaction struct {
	path
	sequence uint32
	kind     uint8
}

// recorded is a request. Its retransmissions are the same one, again in the script.
type recorded struct {
	*smf.Message
	path
	frame  int
	answer *smf.Message // nil if the capture has none
}

func newConversation() conversation {
	return conversation{controls: map[path]bool{}, gateways: map[inet.Addr]bool{}, asked: map[transaction]*recorded{}}
}

// HasConversation reports whether the capture is best replayed by its own PFCP.
func (c *Capture) HasConversation() bool { return c.establishes || len(c.controls) > 0 && c.Empty() }

func (c *Capture) addPFCP(way path, datagram []byte) (reason string) {
	m, err := smf.Parse(datagram)
	if err != nil {
		return "malformed PFCP"
	}
	c.learnRoles(way, m)
	c.learnGateways(m.Elements)
	if !m.IsRequest() {
		if request := c.asked[transaction{way.reversed(), m.Sequence, m.Type - 1}]; request != nil {
			request.answer = m
		}
		return notTunnelled
	}
	key := transaction{way, m.Sequence, m.Type}
	if earlier := c.asked[key]; earlier == nil || !bytes.Equal(earlier.Raw, m.Raw) {
		c.asked[key] = &recorded{Message: m, path: way, frame: c.Frames}
	}
	c.script = append(c.script, step{request: c.asked[key]})
	c.establishes = c.establishes || m.Type == message.MsgTypeSessionEstablishmentRequest
	return notTunnelled
}

// learnRoles goes by what only one side sends, since either may set up the association.
func (c *conversation) learnRoles(way path, m *smf.Message) {
	switch {
	case m.Find(ie.CPFunctionFeatures) != nil || changesSession(m.Type):
		c.controls[way] = true
	case m.Find(ie.UPFunctionFeatures) != nil:
		c.controls[way.reversed()] = true
	}
}

func changesSession(kind uint8) bool {
	return kind == message.MsgTypeSessionEstablishmentRequest || kind == message.MsgTypeSessionModificationRequest ||
		kind == message.MsgTypeSessionDeletionRequest
}

func (c *conversation) learnGateways(elements smf.Elements) {
	for kind, rule := range elements.All() {
		if kind == ie.CreatePDR || kind == ie.UpdatePDR {
			rule = rule.Find(ie.PDI)
		} else if kind != ie.CreatedPDR && kind != ie.UpdatedPDR {
			continue
		}
		for _, end := range endsOf(rule.Find(ie.FTEID).FTEID()) {
			c.gateways[end.endpoint] = true
		}
	}
}

// endsOf lists a tunnel under each of its addresses.
func endsOf(t smf.Tunnel) (ends []tunnel) {
	if t.V4.IsValid() && !t.V4.IsUnspecified() {
		ends = append(ends, tunnel{inet.AddrFrom(t.V4), t.TEID})
	}
	if t.V6.IsValid() && !t.V6.IsUnspecified() {
		ends = append(ends, tunnel{inet.AddrFrom(t.V6), t.TEID})
	}
	return ends
}
