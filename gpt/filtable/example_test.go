package filtable_test

import (
	"fmt"
	"log"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/filtable"
	"github.com/bricks/bricks/keyhash"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Most of a scan finds nothing.
func Example() {
	hasher, engine := keyhash.New([]byte("a secret seed")), filtable.Engine{FilterBits: 8}
	address := func(i int) keyhash.Hash { return hasher.Sum(keyhash.Key{Lo: uint64(0x64400000 + i)}) }
	subscribers := make([]gpt.Entry, 10_000)
	for i := range subscribers {
		subscribers[i] = gpt.Entry{Hash: address(i), Value: gpt.Value(i % 4)}
	}
	builder, err := engine.Build(1, 2, subscribers)
	check(err)
	table, err := engine.NewTable(1)
	check(err)
	check(table.Apply(0, builder.Flush(nil)))

	stopped := 0
	for i := range 100_000 {
		if table.Lookup(address(len(subscribers)+i)) == gpt.Absent {
			stopped++
		}
	}
	fmt.Printf("node %d; %d%% of a scan stopped\n", table.Lookup(address(7)), stopped/1000)
	// Output: node 3; 97% of a scan stopped
}

// A key that is deleted is absent again.
func Example_byteStrings() {
	hasher, engine := keyhash.New([]byte("a secret seed")), filtable.Engine{}
	name := hasher.SumBytes([]byte("camera-12.factory.example"))
	builder, err := engine.Build(1, 2, []gpt.Entry{{Hash: name, Value: 1}})
	check(err)
	table, err := engine.NewTable(1)
	check(err)
	check(table.Apply(0, builder.Flush(nil)))
	before := table.Lookup(name)

	builder.Delete(name)
	check(table.Apply(0, builder.Flush(nil)))
	fmt.Println(before, table.Lookup(name) == gpt.Absent)
	// Output: 1 true
}
