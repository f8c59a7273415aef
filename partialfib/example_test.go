package partialfib_test

import (
	"fmt"
	"log"

	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

func Example() {
	type tunnel struct{ TEID uint32 }
	fib, err := partialfib.New[tunnel](1000)
	if err != nil {
		log.Fatal(err)
	}
	hasher := keyhash.New([]byte("a secret seed"))
	known, unknown := hasher.Sum(keyhash.Key{Lo: 1}), hasher.Sum(keyhash.Key{Lo: 2})
	fib.Set(known, tunnel{TEID: 9})

	fmt.Println(fib.Lookup(known))
	fmt.Println(fib.Lookup(unknown))
	// Output:
	// {9} true
	// {0} false
}
