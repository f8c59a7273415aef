package ribpartition

import (
	"bytes"
	"testing"

	"github.com/bricks/bricks/ribpartition/internal/recordstore"
)

func FuzzPack(f *testing.F) {
	record := put(1, 10, 0, 1, 2).Record
	f.Add(appendMove(appendRemoval(recordstore.AppendItem(nil, record), record), record))
	f.Fuzz(func(t *testing.T, pack []byte) {
		items, err := unpack(nil, pack, isChange)
		var again []byte
		for _, item := range items {
			again = recordstore.AppendItem(again, item)
		}
		if err == nil && !bytes.Equal(again, pack) {
			t.Fatalf("%x came back as %x", pack, again)
		}
	})
}
