package gtpu

import "net/netip"

// Information elements.
const (
	ieRecovery      = 14
	ieTEIDData      = 16
	iePeerAddress   = 133
	ieExtensionList = 141
)

// AppendEchoRequest appends an Echo Request to b.
func AppendEchoRequest(b []byte, sequence uint16) []byte {
	return appendSignalling(b, EchoRequest, sequence, nil)
}

// AppendEchoResponse appends the answer to the Echo Request with that sequence number.
func AppendEchoResponse(b []byte, sequence uint16) []byte {
	return appendSignalling(b, EchoResponse, sequence, []byte{ieRecovery, 0})
}

// AppendErrorIndication appends the news that local has no tunnel teid.
func AppendErrorIndication(b []byte, teid uint32, local netip.Addr) []byte {
	address, size := local.As16(), local.BitLen()/8
	elements := be.AppendUint32(append(make([]byte, 0, 24), ieTEIDData), teid)
	elements = append(append(elements, iePeerAddress, 0, byte(size)), address[16-size:]...)
	return appendSignalling(b, ErrorIndication, 0, elements)
}

// ParseErrorIndication reads an Error Indication's payload: the tunnel that peer does not have.
func ParseErrorIndication(payload []byte) (teid uint32, peer netip.Addr, err error) {
	const addressStart = 8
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

// AppendEndMarker appends the last message of a downlink tunnel. The QFI is as for PutGPDU.
func AppendEndMarker(b []byte, teid uint32, qfi uint8) []byte {
	var message [QFIHeaderSize]byte
	size := GPDUHeaderSize(qfi)
	PutGPDU(message[:size], teid, qfi, Downlink)
	message[1] = byte(EndMarker)
	return append(b, message[:size]...)
}

// AppendSupportedExtensions appends the list of extension headers that Parse knows.
func AppendSupportedExtensions(b []byte) []byte {
	return appendSignalling(b, SupportedExtensions, 0,
		[]byte{ieExtensionList, 4, extensionUDPPort, extensionLongPDCP, extensionContainer, extensionPDCP})
}

func appendSignalling(b []byte, kind Type, sequence uint16, elements []byte) []byte {
	b = append(b, versionOne|flagSequence, byte(kind))
	b = be.AppendUint16(b, uint16(optionalHeaderSize-MinHeaderSize+len(elements)))
	b = be.AppendUint64(b, uint64(sequence)<<16) // after a TEID of 0
	return append(b, elements...)
}
