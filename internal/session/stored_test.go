package session

import (
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/keyhash"
)

// samples are stored sessions, the first of them with every field of a plain one.
func samples(t testing.TB) (sessions []*Session, stored [][]byte) {
	for _, plain := range []*api.Session{
		{
			Ue: []string{"2001:db8:100:1::/64", "100.64.0.5"}, Ran: "2001:db8:1::2", UplinkTeid: 7, DownlinkTeid: 9, Qfi: 5, Region: "north",
			Imsi: "001010123456789", Flows: []string{"udp/192.0.2.1:53/40000"}, MaxUplinkKbps: 1, MaxDownlinkKbps: maxKbps,
		},
		{Ue: []string{"100.64.0.6"}, Ran: "198.18.1.2", UplinkTeid: 8, DownlinkTeid: 10},
	} {
		s, err := FromAPI(plain)
		if err != nil {
			t.Fatal(err)
		}
		sessions = append(sessions, s)
	}
	sessions = append(sessions, &Session{Control: &Control{Seid: 3}, Count: []*Count{{Id: 1}}})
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
		t.Errorf("the least session takes %d bytes", len(stored[1]))
	}
	hasher := keyhash.New(nil)
	if matches, err := sessions[0].Compile(&hasher); err != nil || matches[0].Key != sessions[0].FirstKey() {
		t.Errorf("the first key is not the first of %v: %v", matches, err)
	}
}

func FuzzPlain(f *testing.F) {
	_, stored := samples(f)
	f.Add(stored[0][1:])
	f.Fuzz(func(t *testing.T, body []byte) {
		first, err := new(Decoder).Decode(append([]byte{plainMark}, body...))
		if err != nil {
			return
		}
		again, _ := first.Marshal()
		if second, err := new(Decoder).Decode(again); err != nil || !proto.Equal(first, second) {
			t.Fatalf("%v came back as %v: %v", first, second, err)
		}
	})
}
