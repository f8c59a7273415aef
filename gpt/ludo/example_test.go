package ludo_test

import (
	"fmt"
	"log"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/ludo"
	"github.com/bricks/bricks/keyhash"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A table grows with its keys, and looks many up at once.
func Example() {
	hasher, engine := keyhash.New([]byte("a secret seed")), ludo.Engine{}
	builder, err := engine.Build(1, 12, nil)
	check(err)
	for i := range uint64(4000) {
		check(builder.Set(hasher.Sum(keyhash.Key{Lo: i}), gpt.Value(i)))
	}
	table, err := engine.NewTable(1)
	check(err)
	check(table.Apply(0, builder.Flush(nil)))

	hashes, values := make([]keyhash.Hash, 3), make([]gpt.Value, 3)
	hasher.SumBatch([]keyhash.Key{{Lo: 7}, {Lo: 700}, {Lo: 3999}}, hashes)
	table.LookupBatch(hashes, values)
	fmt.Println(values)
	// Output: [7 700 3999]
}

// An image can be stored, and read where the keys are not known.
func Example_byteStrings() {
	hasher, engine := keyhash.New([]byte("a secret seed")), ludo.Engine{}
	name := hasher.SumBytes([]byte("/videos/2026/final.mp4"))
	builder, err := engine.Build(1, 12, []gpt.Entry{{Hash: name, Value: 2718}})
	check(err)
	stored := builder.Flush(nil)

	table, err := engine.NewTable(1)
	check(err)
	check(table.Apply(0, stored))
	fmt.Println("on server", table.Lookup(name))
	// Output: on server 2718
}
