package pfcp

import (
	"bytes"
	"net/netip"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"
)

// This file reads the fields inside IEs. go-pfcp's accessors are not used, because several of them panic on
// malformed input or misread valid input.

// parser reads the IEs of one message, and remembers the first reason to reject it. After a failure the parser goes on,
// with zeros for whatever is missing, so that its caller need check for an error only once, at the end.
type parser struct{ failure *rejection }

// fail records a rejection, unless there is an earlier one.
func (p *parser) fail(r *rejection) {
	if p.failure == nil {
		p.failure = r
	}
}

// err returns the first rejection, or nil.
func (p *parser) err() error {
	if p.failure == nil {
		return nil
	}
	return p.failure
}

// mandatory returns the first IE of a type. If there is none, it fails with "Mandatory IE missing" and returns an empty IE.
func (p *parser) mandatory(ies ieList, ieType uint16) *ie.IE {
	if element := ies.find(ieType); element != nil {
		return element
	}
	p.fail(rejectIE(ie.CauseMandatoryIEMissing, ieType, "is missing"))
	return &ie.IE{Type: ieType}
}

// fields returns a reader at the start of an IE's payload.
func (p *parser) fields(element *ie.IE) *fieldReader {
	return &fieldReader{parser: p, ieType: element.Type, unread: element.Payload}
}

// number reads an IE's first field, a big-endian number of size octets.
func (p *parser) number(element *ie.IE, size int) uint64 { return p.fields(element).number(size) }

// fieldReader reads the fields of one IE in order, and reports failures to its parser.
// Octets that are left unread are no error, because later releases of the standard extend IEs.
type fieldReader struct {
	parser *parser
	ieType uint16
	unread []byte
}

// octets reads size octets. If the IE has fewer left, it fails with "Invalid length" and returns zeros.
func (f *fieldReader) octets(size int) (b []byte) {
	if size > len(f.unread) {
		f.parser.fail(rejectIE(ie.CauseInvalidLength, f.ieType, "is too short"))
		return make([]byte, size)
	}
	b, f.unread = f.unread[:size], f.unread[size:]
	return b
}

// number reads a big-endian number of size octets.
func (f *fieldReader) number(size int) (n uint64) {
	for _, octet := range f.octets(size) {
		n = n<<8 | uint64(octet)
	}
	return n
}

// optionalOctet reads an octet that earlier releases of the standard leave out. It returns 0 at the end of the IE.
func (f *fieldReader) optionalOctet() uint8 {
	if len(f.unread) == 0 {
		return 0
	}
	return f.octets(1)[0]
}

// addressIf reads an IP address of size octets if present is true, and otherwise returns the invalid address.
// An IPv4-mapped IPv6 address is returned as IPv4.
func (f *fieldReader) addressIf(present bool, size int) (address netip.Addr) {
	if present {
		address, _ = netip.AddrFromSlice(f.octets(size))
	}
	return address.Unmap()
}

// failIncorrect fails with "Mandatory IE incorrect". problem completes a sentence about the IE, as "is empty" does.
func (f *fieldReader) failIncorrect(problem string) {
	f.parser.fail(rejectIE(ie.CauseMandatoryIEIncorrect, f.ieType, problem))
}

// name reads the rest of the IE as an FQDN, a DNN or a Network Instance, and returns it in lower case, with dots.
// Some SMFs send such names as length-prefixed labels (RFC 1035, 3.1), and others as plain text.
func (f *fieldReader) name() string {
	const maxNameSize, maxLabelSize = 255, 63
	if len(f.unread) > maxNameSize {
		f.failIncorrect("is too long")
		return ""
	}
	text, at := bytes.Clone(f.unread), 0
	for at < len(text) && text[at] <= maxLabelSize {
		labelSize := int(text[at])
		text[at] = '.'
		at += 1 + labelSize
	}
	if at != len(text) { // the labels do not add up, so the name is plain text
		text = f.unread
	}
	return strings.ToLower(strings.Trim(strings.ToValidUTF8(string(text), "?"), ".\x00"))
}

// These are the types of Node ID (TS 29.244, 8.2.38).
const (
	nodeIDTypeIPv4 = iota
	nodeIDTypeIPv6
	nodeIDTypeFQDN
)

// nodeID reads a message's mandatory Node ID, and returns it as text.
func (p *parser) nodeID(body ieList) (text string) {
	f := p.fields(p.mandatory(body, ie.NodeID))
	nodeIDType := f.number(1) & 0xf
	switch nodeIDType {
	case nodeIDTypeIPv4:
		return f.addressIf(true, 4).String()
	case nodeIDTypeIPv6:
		return f.addressIf(true, 16).String()
	case nodeIDTypeFQDN:
		text = f.name()
		if text == "" {
			f.failIncorrect("is empty")
		}
	default:
		f.failIncorrect("is of an unknown kind")
	}
	return text
}

// seid reads the SEID of an F-SEID (TS 29.244, 8.2.37), and ignores its addresses.
func (p *parser) seid(fseid *ie.IE) uint64 {
	f := p.fields(fseid)
	f.octets(1) // the flags
	return f.number(8)
}

// recoveryTimeStamp reads a message's mandatory Recovery Time Stamp, in seconds since 1900 (TS 29.244, 8.2.65).
func (p *parser) recoveryTimeStamp(body ieList) uint32 {
	return uint32(p.number(p.mandatory(body, ie.RecoveryTimeStamp), 4))
}

// imsiOf returns the digits of the IMSI in a User ID (TS 29.244, 8.2.101). The IMSI is only shown to
// operators, so a missing or malformed one gives "" and no rejection.
func imsiOf(userID *ie.IE) string {
	const hasIMSI, maxIMSISize = 0x01, 8
	var lenient parser
	f := lenient.fields(userID)
	flags := f.optionalOctet()
	if flags&hasIMSI == 0 {
		return ""
	}
	size := min(int(f.optionalOctet()), maxIMSISize)
	var digits []byte
	for _, octet := range f.octets(size) {
		for _, digit := range [...]byte{octet & 0xf, octet >> 4} { // the low half comes first, and 0xf is padding
			if digit <= 9 && lenient.failure == nil {
				digits = append(digits, '0'+digit)
			}
		}
	}
	return string(digits)
}
