package session

import (
	"net/netip"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/keyhash"
)

// samples returns sessions and their stored forms. The first is an API session with every field set.
func samples(t testing.TB) (sessions []*Session, stored [][]byte) {
	raw := func(text string) []byte { return netip.MustParseAddr(text).AsSlice() }
	for _, fields := range []*APISession{
		{
			Ue: [][]byte{raw("100.64.0.5"), raw("2001:db8:100:1::")}, Ran: raw("2001:db8:1::2"), UplinkTeid: 7, DownlinkTeid: 9, Qfi: 5,
			Region: "north", Pinned: true, Imsi: "001010123456789", MaxUplinkKbps: 1, MaxDownlinkKbps: 1<<40 - 1,
			Flows: []*Flow{{Protocol: 17, Remote: raw("192.0.2.1"), RemotePort: 53, UePort: 40000}},
		},
		{Ue: [][]byte{raw("100.64.0.6")}, Ran: raw("198.18.1.2"), UplinkTeid: 8, DownlinkTeid: 10},
	} {
		sessions = append(sessions, new(Decoder).Expand(fields))
	}
	sessions = append(sessions, &Session{Pfcp: &PFCPState{Seid: 3}, Urrs: []*URR{{Id: 1}}})
	for _, s := range sessions {
		body, err := s.Marshal()
		if err != nil {
			t.Fatal(err)
		}
		stored = append(stored, body)
	}
	return sessions, stored
}

func TestASessionComesBackWhateverTheDecoderReadBefore(t *testing.T) {
	sessions, stored := samples(t)
	var decoder Decoder
	for _, i := range []int{0, 1, 2, 0, 2, 1, 0} {
		if got, err := decoder.Decode(stored[i]); err != nil || !proto.Equal(got, sessions[i]) {
			t.Errorf("got %v and %v, want %v", got, err, sessions[i])
		}
	}
	if len(stored[1]) > 24 {
		t.Errorf("the smallest session takes %d bytes", len(stored[1]))
	}
	hasher := keyhash.New(nil)
	if matches, err := sessions[0].Compile(&hasher); err != nil || matches[0].Key != sessions[0].FirstKey() {
		t.Errorf("the first key is not the first of %v: %v", matches, err)
	}
}

func FuzzDecodeAPISession(f *testing.F) {
	_, stored := samples(f)
	f.Add(stored[0][1:])
	f.Fuzz(func(t *testing.T, body []byte) {
		first, err := new(Decoder).Decode(append([]byte{apiSessionMark}, body...))
		if err != nil {
			return
		}
		again, _ := first.Marshal()
		if second, err := new(Decoder).Decode(again); err != nil || !proto.Equal(first, second) {
			t.Fatalf("%v came back as %v: %v", first, second, err)
		}
	})
}
