package ribpartition

import (
	"encoding/binary"
	"errors"

	"github.com/bricks/bricks/ribpartition/internal/recordstore"
)

// A pack is a run of length-prefixed items in one byte slice; see package recordstore.
// In the pack of an update to a node's FIB, each item is one of these, where a record is a stored session:
//
//	| record |              install the record
//	| ID (8) |              remove the record
//	| ID (8) | slot (1) |   the record has moved to that slot (failover group), whose records this node does not keep
const (
	removalSize = 8
	moveSize    = 9
)

var errMalformed = errors.New("malformed content")

func appendRemoval(pack []byte, record Record) []byte {
	return recordstore.AppendItem(pack, record[:removalSize])
}

func appendMove(pack []byte, moved Record) []byte {
	return recordstore.AppendItem(pack, append(binary.BigEndian.AppendUint64(nil, moved.ID()), moved.Slot()))
}

// unpack appends a pack's items to items. It fails unless the pack is whole and every item is acceptable.
func unpack(items []Record, pack []byte, acceptable func(Record) bool) ([]Record, error) {
	items, ok := recordstore.Unpack(items, pack, acceptable)
	if !ok {
		return nil, errMalformed
	}
	return items, nil
}

// isChange reports whether item has one of the three forms that an update may hold.
func isChange(item Record) bool {
	return len(item) == removalSize || len(item) == moveSize || item.valid()
}

// anyRecord is the filter for recordstore.Packs that keeps every record.
func anyRecord(Record) bool { return true }
