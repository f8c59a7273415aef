package othello_test

import (
	"fmt"
	"log"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/othello"
	"github.com/bricks/bricks/keyhash"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A table follows its builder by updates of a few bytes.
func Example() {
	hasher := keyhash.New([]byte("a secret seed"))
	subscriber := hasher.Sum(keyhash.Key{Lo: 0x64400005})

	var engine othello.Engine
	builder, err := engine.Build(1, 2, []gpt.Entry{{Hash: subscriber, Value: 3}})
	check(err)
	table, err := engine.NewTable(1)
	check(err)
	check(table.Apply(0, builder.Flush(nil)))

	check(builder.Set(subscriber, 1))
	update := builder.Flush(nil)
	check(table.Apply(0, update))
	fmt.Println("node", table.Lookup(subscriber), "after an update of", len(update), "bytes")
	// Output: node 1 after an update of 12 bytes
}

// Keys may be of any length, and a filter rejects most keys that were never set.
func Example_byteStrings() {
	hasher, engine := keyhash.New([]byte("a secret seed")), othello.Engine{FilterBits: 8}
	known, unknown := hasher.SumBytes([]byte("imsi-001010000000001")), hasher.SumBytes([]byte("imsi-001010000000002"))
	builder, err := engine.Build(1, 2, []gpt.Entry{{Hash: known, Value: 2}})
	check(err)
	table, err := engine.NewTable(1)
	check(err)
	check(table.Apply(0, builder.Flush(nil)))
	fmt.Println(table.Lookup(known), table.Lookup(unknown) == gpt.Absent)
	// Output: 2 true
}
