package gpt_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/engines"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/keyhash"
)

var record = flag.Bool("record", false, "write the files that testdata lacks")

// A builder and its table change together, so only stored updates show that a format has changed.
// A file is never written again: a new format gets a new one.
func TestStoredUpdatesKeepTheirMeaning(t *testing.T) {
	forEach(t, func(t *testing.T, s subject) {
		w, updates := imagesAndDeltas(t, s)
		path := fmt.Sprintf("testdata/%s%v.json", strings.TrimSuffix(fmt.Sprintf("%T", s.Engine), ".Engine"), s.Engine)
		path = strings.NewReplacer("{", "-", "}", "").Replace(strings.Replace(path, "{}", "", 1))
		if _, err := os.Stat(path); err != nil && *record {
			must(0, os.WriteFile(path, must(json.Marshal(updates)), 0o644))
		}
		var stored [][]byte
		must(0, json.Unmarshal(must(os.ReadFile(path)), &stored))
		w.Table = must(engines.NewTable(len(w.builders)))
		for i, update := range stored {
			must(0, w.Apply(i%len(w.builders), update))
		}
		w.compareValues()
	})
}

// imagesAndDeltas gives each segment's image, and then a delta for each.
func imagesAndDeltas(t *testing.T, s subject) (w *twins, updates [][]byte) {
	const segments, keys, valueBits = 2, 2400, 3
	w = newTwins(t, s.Engine, segments, valueBits, 0, nil)
	for i := range keys {
		w.want[hashOf(i)] = gpt.Value(i % 7)
	}
	for i := 0; i < 24 && s.Engine == (setsep.Engine{}); i++ { // for its overflow
		w.want[keyhash.Hash{Hi: 7 + uint64(i)<<8, Lo: 7}] = gpt.Value(i % 4)
	}
	for segment := range segments {
		w.build(s.Engine, segment, valueBits)
		updates = append(updates, w.builders[segment].Image())
	}
	for i := range 10 {
		w.delete(hashOf(i))
		w.set(hashOf(10+i), 7)
		w.set(hashOf(keys+i), 7)
	}
	for segment := range segments {
		updates = append(updates, w.flush(segment))
		if gpt.IsImage(updates[segments+segment]) {
			t.Fatal("the changes made no delta")
		}
	}
	return w, updates
}
