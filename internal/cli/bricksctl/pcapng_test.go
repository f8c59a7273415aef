package bricksctl

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/bricks/bricks/api"
)

func TestAFrameThatIsOneFlushLateIsWrittenInOrder(t *testing.T) {
	from := func(node string, nanoseconds uint64) *api.CaptureResponse {
		return &api.CaptureResponse{Node: node, Frames: []*api.Frame{{Nanoseconds: nanoseconds, Link: "core", Data: []byte{1}}}}
	}
	for limit, want := range map[uint64][]int64{0: {10, 20, 30}, 2: {10, 20}} {
		var file bytes.Buffer
		w := &pcapngWriter{out: &file, limit: limit, interfaces: map[string]int{}}
		err := errors.Join(w.add(from("n1", 20)), w.flush(), w.add(from("n2", 10)), w.add(from("n2", 30)), w.flush(), w.finish())
		if err != nil {
			t.Fatal(err)
		}
		if got := timeStamps(t, &file); !slices.Equal(got, want) {
			t.Errorf("with the limit %d: got %v, want %v", limit, got, want)
		}
	}
}

// timeStamps returns the time of each frame in a pcapng file, in nanoseconds.
func timeStamps(t *testing.T, file io.Reader) (stamps []int64) {
	reader, err := pcapgo.NewNgReader(file, pcapgo.NgReaderOptions{})
	if err != nil {
		t.Fatal(err)
	}
	for {
		_, info, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return stamps
		}
		if err != nil {
			t.Fatal(err)
		}
		stamps = append(stamps, info.Timestamp.UnixNano())
	}
}
