package gtpu

import "net/netip"

// Information element types (TS 29.281, 8.1).
const (
	ieRecovery      = 14
	ieTEIDData      = 16
	iePeerAddress   = 133
	ieExtensionList = 141
)

// AppendEchoRequest appends an Echo Request to b (TS 29.281, 7.2.1).
func AppendEchoRequest(b []byte, sequence uint16) []byte {
	return appendSignalling(b, EchoRequest, sequence, nil)
}

// AppendEchoResponse appends the response to the Echo Request with the given sequence
// number. Its restart counter is always 0 (TS 29.281, 7.2.2).
func AppendEchoResponse(b []byte, sequence uint16) []byte {
	return appendSignalling(b, EchoResponse, sequence, []byte{ieRecovery, 0})
}

// AppendErrorIndication appends an Error Indication, which tells a peer that the
// address local has no tunnel with the given TEID (TS 29.281, 7.3.1).
func AppendErrorIndication(b []byte, teid uint32, local netip.Addr) []byte {
	address, size := local.As16(), local.BitLen()/8
	elements := be.AppendUint32(append(make([]byte, 0, 24), ieTEIDData), teid)
	elements = append(append(elements, iePeerAddress, 0, byte(size)), address[16-size:]...)
	return appendSignalling(b, ErrorIndication, 0, elements)
}

// ParseErrorIndication reads an Error Indication's payload. It returns the TEID that the
// peer does not know, and the peer's address. A leading Recovery IE is skipped.
func ParseErrorIndication(payload []byte) (teid uint32, peer netip.Addr, err error) {
	const addressStart = 8 // after TEID Data I, and the type and length of GTP-U Peer Address
	if len(payload) > 2 && payload[0] == ieRecovery {
		payload = payload[2:]
	}
	if len(payload) < addressStart || payload[0] != ieTEIDData || payload[5] != iePeerAddress {
		return 0, peer, ErrMalformed
	}
	address := payload[addressStart:]
	peer, ok := netip.AddrFromSlice(address[:min(len(address), int(be.Uint16(payload[6:])))])
	if !ok {
		return 0, peer, ErrMalformed
	}
	return be.Uint32(payload[1:]), peer, nil
}

// AppendEndMarker appends an End Marker, the last message of a downlink tunnel
// (TS 29.281, 7.3.2). With a QFI of 0 it has no PDU Session Container.
func AppendEndMarker(b []byte, teid uint32, qfi uint8) []byte {
	var message [QFIHeaderSize]byte
	size := GPDUHeaderSize(qfi)
	PutGPDU(message[:size], teid, qfi, Downlink)
	message[1] = byte(EndMarker)
	return append(b, message[:size]...)
}

// AppendSupportedExtensions appends a Supported Extension Headers Notification, which
// lists the extension headers that Header.Parse accepts (TS 29.281, 7.2.3).
func AppendSupportedExtensions(b []byte) []byte {
	return appendSignalling(b, SupportedExtensions, 0,
		[]byte{ieExtensionList, 4, extensionUDPPort, extensionLongPDCP, extensionContainer, extensionPDCP})
}

// appendSignalling appends a message with TEID 0, a sequence number and the encoded information elements.
func appendSignalling(b []byte, kind Type, sequence uint16, elements []byte) []byte {
	b = append(b, versionOne|flagSequence, byte(kind))
	b = be.AppendUint16(b, uint16(optionalHeaderSize-MinHeaderSize+len(elements)))
	b = be.AppendUint64(b, uint64(sequence)<<16) // after a TEID of 0
	return append(b, elements...)
}
