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
		fx, updates := imagesAndDeltas(t, s)
		path := fmt.Sprintf("testdata/%s%v.json", strings.TrimSuffix(fmt.Sprintf("%T", s.Engine), ".Engine"), s.Engine)
		path = strings.NewReplacer("{", "-", "}", "").Replace(strings.Replace(path, "{}", "", 1))
		if _, err := os.Stat(path); err != nil && *record {
			must(0, os.WriteFile(path, must(json.Marshal(updates)), 0o644))
		}
		var stored [][]byte
		must(0, json.Unmarshal(must(os.ReadFile(path)), &stored))
		fx.Table = must(engines.NewTable(len(fx.builders)))
		for i, update := range stored {
			must(0, fx.Apply(i%len(fx.builders), update))
		}
		fx.compareValues()
	})
}

// imagesAndDeltas gives each segment's image, and then a delta for each.
func imagesAndDeltas(t *testing.T, s subject) (fx *fixture, updates [][]byte) {
	const segments, keys, valueBits = 2, 2400, 3
	fx = newFixture(t, s.Engine, segments, valueBits, 0, nil)
	for i := range keys {
		fx.want[hashOf(i)] = gpt.Value(i % 7)
	}
	for i := 0; i < 24 && s.Engine == (setsep.Engine{}); i++ { // for its overflow
		fx.want[keyhash.Hash{Hi: 7 + uint64(i)<<8, Lo: 7}] = gpt.Value(i % 4)
	}
	for segment := range segments {
		fx.build(s.Engine, segment, valueBits)
		updates = append(updates, fx.builders[segment].Image())
	}
	for i := range 10 {
		fx.delete(hashOf(i))
		fx.set(hashOf(10+i), 7)
		fx.set(hashOf(keys+i), 7)
	}
	for segment := range segments {
		updates = append(updates, fx.flush(segment))
		if gpt.IsImage(updates[segments+segment]) {
			t.Fatal("the changes made no delta")
		}
	}
	return fx, updates
}
