package gtpu

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"strings"
	"testing"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

var parseCases = []struct {
	name, message string
	want          Header
	err           error
}{
	{"minimal", "30ff 0002 00000007 aabb", Header{TEID: 7, Size: 8, Length: 10, Type: GPDU}, nil},
	{"spare bit and trailing bytes", "38ff 0000 00000007 aabb", Header{TEID: 7, Size: 8, Length: 8, Type: GPDU}, nil},
	{
		"sequence only, so the next type is not read",
		"32ff 0004 00000007 1234 00 85",
		Header{TEID: 7, Size: 12, Length: 12, Sequence: 0x1234, Type: GPDU},
		nil,
	},
	{"N-PDU only, so the sequence is not read", "31ff 0004 00000007 1234 00 00", Header{TEID: 7, Size: 12, Length: 12, Type: GPDU}, nil},
	{
		"container",
		"34ff 0008 00000007 0000 00 85 01 10 c9 00",
		Header{TEID: 7, Size: 16, Length: 16, Type: GPDU, HasContainer: true, Direction: Uplink, QFI: 9},
		nil,
	},
	{
		"long container after PDCP and a skippable one", "34ff 0014 00000007 0000 00 c0 01 0904 21 01 0000 85 02 00 05 00000000 00",
		Header{TEID: 7, Size: 28, Length: 28, Type: GPDU, HasContainer: true, QFI: 5}, nil,
	},
	{"unknown extension that must be understood", "34ff 0008 00000007 0000 00 83 01 0000 00", Header{}, ErrUnsupportedExtension},
	{"extension of length 0", "34ff 0008 00000007 0000 00 85 00 0000 00", Header{}, ErrMalformed},
	{"chain beyond the length", "34ff 0008 00000007 0000 00 85 01 0000 40 01 0000 00", Header{}, ErrMalformed},
	{"no room for the optional fields", "32ff 0002 00000007 0000 0000", Header{}, ErrMalformed},
	{"length beyond the datagram", "30ff 0003 00000007 aabb", Header{}, ErrMalformed},
	{"version 2", "48ff 0000 00000007", Header{}, ErrMalformed},
	{"GTP prime", "20ff 0000 00000007", Header{}, ErrMalformed},
}

func TestParse(t *testing.T) {
	for _, c := range parseCases {
		var got Header
		if err := got.Parse(unhex(c.message)); !errors.Is(err, c.err) || err == nil && got != c.want {
			t.Errorf("%s: got %+v, %v; want %+v, %v", c.name, got, err, c.want, c.err)
		}
	}
}

func TestMessagesAsTheStandardLaysThemOut(t *testing.T) {
	lte, fiveG := make([]byte, 10), make([]byte, 18)
	PutGPDU(lte, 7, 0, Downlink)
	PutGPDU(fiveG, 7, 9, Downlink)
	for want, got := range map[string][]byte{
		"30ff 0002 00000007 0000":                                   lte,
		"34ff 000a 00000007 0000 00 85 01 00 09 00 0000":            fiveG,
		"3201 0004 00000000 0102 0000":                              AppendEchoRequest(nil, 0x102),
		"3202 0006 00000000 0102 0000 0e00":                         AppendEchoResponse(nil, 0x102),
		"321a 0010 00000000 0000 0000 10 00000007 85 0004 c0000201": AppendErrorIndication(nil, 7, netip.MustParseAddr("192.0.2.1")),
		"321f 000a 00000000 0000 0000 8d 04 408285c0":               AppendSupportedExtensions(nil),
	} {
		if !bytes.Equal(got, unhex(want)) {
			t.Errorf("got %x, want %s", got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range parseCases {
		f.Add(append(unhex(c.message), make([]byte, 8)...))
		f.Add(unhex(c.message))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		var h Header
		err := h.Parse(message)
		if err == nil && len(h.Payload(message)) != int(h.Length-h.Size) {
			t.Fatal("the payload is not what follows the header")
		}
		if len(message) < QFIHeaderSize || len(message) > 0xffff {
			return
		}
		teid, qfi, size := ParseGPDUFast((*[QFIHeaderSize]byte)(message), len(message))
		if size != 0 &&
			(err != nil || h.Type != GPDU || h.TEID != teid || h.QFI != qfi || int(h.Size) != size || int(h.Length) != len(message)) {
			t.Fatalf("ParseGPDUFast gave %d and %d, but Parse %+v and %v", teid, size, h, err)
		}
	})
}

func FuzzParseErrorIndication(f *testing.F) {
	for _, peer := range []string{"192.0.2.1", "2001:db8::1"} {
		payload := AppendErrorIndication(nil, 7, netip.MustParseAddr(peer))[optionalHeaderSize:]
		if teid, got, err := ParseErrorIndication(payload); err != nil || teid != 7 || got.String() != peer {
			f.Fatalf("%d, %v, %v", teid, got, err)
		}
		f.Add(payload)
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		if _, peer, err := ParseErrorIndication(payload); (err == nil) != peer.IsValid() || !bytes.Contains(payload, peer.AsSlice()) {
			t.Fatalf("%v, %v", peer, err)
		}
	})
}
