package interconnect

import (
	"bytes"
	"errors"
	"testing"
)

var wire = []byte{0x11, 0x43, 5, 0x12, 0x3e, 0xad, 0xbe, 0xef}

func TestWireFormat(t *testing.T) {
	var got Header
	err := got.Parse(wire)
	if err != nil || got != (Header{Cluster: 0xeadbeef, Instance: 0x123, Kind: Uplink, Hops: 1, Slot: 5, Sender: 3}) {
		t.Fatalf("got %+v, %v", got, err)
	}
	for first, want := range map[[2]byte]error{{0x21, 0x40}: ErrVersion, {0x17, 0x40}: ErrMalformed, {0x11, 0}: ErrMalformed, {0x11, 0xc0}: ErrMalformed} {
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
		h.Put(again)
		if !bytes.HasPrefix(frame, again) {
			t.Fatalf("% x came back as % x", frame, again)
		}
	})
}
