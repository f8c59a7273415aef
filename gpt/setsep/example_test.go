package setsep_test

import (
	"fmt"
	"log"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/keyhash"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	hasher := keyhash.New([]byte("a secret seed"))
	subscriber := hasher.Sum(keyhash.Key{Lo: 0x64400005})

	builder, err := setsep.Build(1, 2, []gpt.Entry{{Hash: subscriber, Value: 3}})
	check(err)
	table, err := setsep.NewTable(1)
	check(err)
	check(table.Apply(0, builder.Flush(nil)))
	fmt.Println("node", table.Lookup(subscriber))

	check(builder.Set(subscriber, 1))
	update := builder.Flush(nil)
	check(table.Apply(0, update))
	fmt.Println("node", table.Lookup(subscriber), "after an update of", len(update), "bytes")
	// Output:
	// node 3
	// node 1 after an update of 24 bytes
}

// Keys may be of any length.
func Example_byteStrings() {
	hasher := keyhash.New([]byte("a secret seed"))
	name := hasher.SumBytes([]byte("imsi-001010000000001"))
	builder, err := setsep.Build(1, 2, []gpt.Entry{{Hash: name, Value: 2}})
	check(err)
	table, err := setsep.NewTable(1)
	check(err)
	check(table.Apply(0, builder.Flush(nil)))
	fmt.Println("node", table.Lookup(name))
	// Output: node 2
}
