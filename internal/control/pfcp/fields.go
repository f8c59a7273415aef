package pfcp

import (
	"net/netip"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"
)

// Several of the library's accessors panic on hostile input, or misread honest
// input, so the fields of IEs are read here.

// group is the IEs of a message or of a grouped IE.
type group []*ie.IE

func (g group) find(ieType uint16) *ie.IE {
	for _, element := range g {
		if element.Type == ieType {
			return element
		}
	}
	return nil
}

func (g group) all(ieType uint16) func(func(*ie.IE) bool) {
	return func(yield func(*ie.IE) bool) {
		for _, element := range g {
			if element.Type == ieType && !yield(element) {
				return
			}
		}
	}
}

// parser remembers the first fault. Reading goes on with zeros, so that callers
// need check only once, at the end.
type parser struct{ fault *refusal }

func (p *parser) fail(r *refusal) {
	if p.fault == nil {
		p.fault = r
	}
}

func (p *parser) err() error {
	if p.fault == nil {
		return nil
	}
	return p.fault
}

// need returns a mandatory IE, or an empty one after noting that it is missing.
func (p *parser) need(g group, ieType uint16) *ie.IE {
	if element := g.find(ieType); element != nil {
		return element
	}
	p.fail(offence(ie.CauseMandatoryIEMissing, ieType, "is missing"))
	return &ie.IE{Type: ieType}
}

// fields reads an IE from its start. What is left over belongs to a later release.
type fields struct {
	parser *parser
	ieType uint16
	rest   []byte
}

func (p *parser) open(element *ie.IE) *fields { return &fields{p, element.Type, element.Payload} }

// number reads an IE that starts with one of size bytes.
func (p *parser) number(element *ie.IE, size int) uint64 { return p.open(element).number(size) }

func (f *fields) bytes(size int) (b []byte) {
	if size > len(f.rest) {
		f.parser.fail(offence(ie.CauseInvalidLength, f.ieType, "is too short"))
		return make([]byte, size)
	}
	b, f.rest = f.rest[:size], f.rest[size:]
	return b
}

func (f *fields) number(size int) (n uint64) {
	for _, b := range f.bytes(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

// flags reads an octet that earlier releases may leave out.
func (f *fields) flags() uint8 {
	if len(f.rest) == 0 {
		return 0
	}
	return f.bytes(1)[0]
}

// address reads one of size bytes, if present. An IPv4 address posing as IPv6 counts as IPv4.
func (f *fields) address(present bool, size int) (a netip.Addr) {
	if present {
		a, _ = netip.AddrFromSlice(f.bytes(size))
	}
	return a.Unmap()
}

func (f *fields) incorrect(reason string) {
	f.parser.fail(offence(ie.CauseMandatoryIEIncorrect, f.ieType, reason))
}

// maxName is the longest DNS name.
const maxName = 255

// name reads the rest as a DNS name or a DNN, whether in labels or plain text.
func (f *fields) name() string {
	if len(f.rest) > maxName {
		f.incorrect("is too long")
		return ""
	}
	text := []byte(string(f.rest))
	at := 0
	for at < len(text) && text[at] < 64 {
		next := at + 1 + int(text[at])
		text[at], at = '.', next
	}
	if at != len(text) {
		text = f.rest
	}
	return strings.ToLower(strings.Trim(strings.ToValidUTF8(string(text), "?"), ".\x00"))
}

// The kinds of Node ID.
const (
	nodeIDv4 = iota
	nodeIDv6
	nodeIDName
)

func (p *parser) nodeID(g group) (text string) {
	switch f := p.open(p.need(g, ie.NodeID)); f.number(1) & 0xf {
	case nodeIDv4:
		return f.address(true, 4).String()
	case nodeIDv6:
		return f.address(true, 16).String()
	case nodeIDName:
		if text = f.name(); text == "" {
			f.incorrect("is empty")
		}
	default:
		f.incorrect("is of an unknown kind")
	}
	return text
}

func (p *parser) seid(fseid *ie.IE) uint64 {
	f := p.open(fseid)
	f.bytes(1)
	return f.number(8)
}

// imsiOf reads a User ID. It is only shown to people, so a malformed one is passed over.
func imsiOf(userID *ie.IE) string {
	const hasIMSI, maxBytes = 0x01, 8
	var lenient parser
	f := lenient.open(userID)
	if f.flags()&hasIMSI == 0 {
		return ""
	}
	var digits []byte
	for _, b := range f.bytes(min(int(f.flags()), maxBytes)) {
		for _, digit := range [...]byte{b & 0xf, b >> 4} {
			if digit <= 9 && lenient.fault == nil {
				digits = append(digits, '0'+digit)
			}
		}
	}
	return string(digits)
}
