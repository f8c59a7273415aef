// Package engines chooses at run time among the engines of the global partition table (GPT), the compact
// map from a packet's lookup key to a group of sessions. An engine is one data structure for that map.
//
// [Named] turns the name and filter width in a configuration into a [gpt.Engine], from which
// a caller makes builders. [Table] accepts the updates of every engine, so the receiver
// of an update need not know which engine made it, and the engine can change while
// the table is being read.
package engines

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/filtable"
	"github.com/bricks/bricks/gpt/ludo"
	"github.com/bricks/bricks/gpt/othello"
	"github.com/bricks/bricks/gpt/setsep"
)

var names = map[gpt.Format]string{gpt.SetSep: "setsep", gpt.Othello: "othello", gpt.Ludo: "ludo", gpt.Filtable: "filtable"}

// Names returns the engines' names, in the order of their [gpt.Format] numbers.
func Names() (list []string) {
	for _, format := range slices.Sorted(maps.Keys(names)) {
		list = append(list, names[format])
	}
	return list
}

// Named returns the engine with this name and a filter of filterBits. A filter lets a table reject most unknown keys.
// Two results of Named are equal (==) if they make the same tables.
func Named(name string, filterBits int) (gpt.Engine, error) {
	switch {
	case filterBits < 0 || filterBits > gpt.MaxFilterBits:
		return nil, fmt.Errorf("a filter has up to %d bits", gpt.MaxFilterBits)
	case name == "setsep" && filterBits == 0:
		return setsep.Engine{}, nil
	case name == "setsep":
		return nil, errors.New("setsep has no filter: give it 0 filter bits, or choose another engine")
	case name == "othello":
		return othello.Engine{FilterBits: filterBits}, nil
	case name == "ludo":
		return ludo.Engine{FilterBits: filterBits}, nil
	case name == "filtable" && filterBits == 0:
		return filtable.Engine{FilterBits: filtable.DefaultFilterBits}, nil
	case name == "filtable" && filterBits < filtable.MinFilterBits:
		return nil, fmt.Errorf("filtable needs at least %d filter bits", filtable.MinFilterBits)
	case name == "filtable":
		return filtable.Engine{FilterBits: filterBits}, nil
	}
	return nil, fmt.Errorf("choose one of %s", strings.Join(Names(), ", "))
}
