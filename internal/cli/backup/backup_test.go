package backup

import (
	"bytes"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
)

// sample is a session whose region could make its line pass for the trailer.
var sample = &api.Session{
	Id:           "00000000000000aa",
	Ue:           []string{"100.64.0.5"},
	Ran:          "198.18.1.2",
	UplinkTeid:   7,
	DownlinkTeid: 9,
	Region:       "sha256",
}

// sampleBackup returns a backup with a setting, a service and the sample session.
func sampleBackup(t testing.TB) []byte {
	var file bytes.Buffer
	if _, err := Write(
		&file,
		&api.Status{Settings: map[string]string{"shards": "8"}, Services: []*api.Service{{Address: "198.18.3.1"}}},
		func(visit func(*api.Session) error) error { return visit(sample) },
	); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestOnlyAnIntactBackupIsRead(t *testing.T) {
	file := sampleBackup(t)
	header, sessions, err := Read(bytes.NewReader(file))
	if err != nil || header.Settings["shards"] != "8" || len(sessions) != 1 || !proto.Equal(sessions[0], sample) {
		t.Fatalf("%v, %v, %v", header, sessions, err)
	}
	for at := range len(file) - 1 {
		flipped := bytes.Clone(file)
		flipped[at] ^= 1
		for _, damaged := range [][]byte{flipped, file[:at]} {
			if _, sessions, err := Read(bytes.NewReader(damaged)); err == nil || sessions != nil {
				t.Fatalf("accepted:\n%s", damaged)
			}
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(sampleBackup(f))
	f.Fuzz(func(t *testing.T, file []byte) {
		if _, sessions, err := Read(bytes.NewReader(file)); err != nil && sessions != nil {
			t.Fatal("a damaged backup yielded sessions")
		}
	})
}
