package ribpartition

import (
	"encoding/binary"
	"errors"
	"iter"
)

// A pack is a row of items, each after its size in two bytes. Records travel and
// rest in packs, which take no allocation for each. In an update an item is one of
//
//	| record |              install it
//	| ID (8) |              remove that record
//	| ID (8) | slot (1) |   it has moved there
const (
	sizeSize    = 2
	removalSize = 8
	moveSize    = 9

	packSize = 64 << 10
)

var errMalformed = errors.New("malformed content")

func appendItem(pack, item []byte) []byte {
	return append(binary.LittleEndian.AppendUint16(pack, uint16(len(item))), item...)
}

func appendRemoval(pack []byte, record Record) []byte { return appendItem(pack, record[:removalSize]) }

func appendMove(pack []byte, moved Record) []byte {
	return appendItem(pack, append(binary.BigEndian.AppendUint64(nil, moved.ID()), moved.Slot()))
}

// firstItem needs a whole one.
func firstItem(pack []byte) Record {
	end := sizeSize + int(binary.LittleEndian.Uint16(pack))
	return pack[sizeSize:end:end]
}

// unpack appends a pack's items, which must all be acceptable.
func unpack(items []Record, pack []byte, acceptable func(Record) bool) ([]Record, error) {
	for len(pack) > 0 {
		if len(pack) < sizeSize || len(pack) < sizeSize+int(binary.LittleEndian.Uint16(pack)) || !acceptable(firstItem(pack)) {
			return nil, errMalformed
		}
		item := firstItem(pack)
		items, pack = append(items, item), pack[sizeSize+len(item):]
	}
	return items, nil
}

func isChange(item Record) bool {
	return len(item) == removalSize || len(item) == moveSize || item.valid()
}

// packs yields the wanted records, about packSize at a time. Each pack lasts until the next.
func packs(records iter.Seq[Record], wanted func(Record) bool) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var pack []byte
		for record := range records {
			if !wanted(record) {
				continue
			}
			if pack = appendItem(pack, record); len(pack) >= packSize {
				if !yield(pack) {
					return
				}
				pack = pack[:0]
			}
		}
		if len(pack) > 0 {
			yield(pack)
		}
	}
}

func anyRecord(Record) bool { return true }
