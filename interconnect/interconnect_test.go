package interconnect

import (
	"bytes"
	"errors"
	"testing"
)

var wire = []byte{0x11, 1, 5, 3, 0xde, 0xad, 0xbe, 0xef}

func TestWireFormat(t *testing.T) {
	var got Header
	if err := got.Parse(wire); err != nil || got != (Header{Cluster: 0xdeadbeef, Kind: Uplink, Hops: 1, Slot: 5, Sender: 3}) {
		t.Fatalf("got %+v, %v", got, err)
	}
	for first, want := range map[[2]byte]error{{0x21, 1}: ErrVersion, {0x14, 1}: ErrMalformed, {0x11, 0}: ErrMalformed, {0x11, 3}: ErrMalformed} {
		if err := got.Parse(append(first[:], wire[2:]...)); !errors.Is(err, want) {
			t.Errorf("% x: got %v, want %v", first, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(wire)
	f.Fuzz(func(t *testing.T, frame []byte) {
		var h Header
		if h.Parse(frame) != nil {
			return
		}
		again := make([]byte, HeaderSize)
		if h.Put(again); !bytes.HasPrefix(frame, again) {
			t.Fatalf("% x came back as % x", frame, again)
		}
	})
}
