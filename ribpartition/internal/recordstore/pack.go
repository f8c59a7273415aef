package recordstore

import (
	"encoding/binary"
	"iter"
)

// A pack is a sequence of length-prefixed items in one byte slice. Each length takes two bytes, little-endian.
const (
	lengthSize = 2
	packSize   = 64 << 10 // the size at which Packs ends a pack
)

// AppendItem appends an item, which must be shorter than 64 KiB, to a pack.
func AppendItem(pack, item []byte) []byte {
	return append(binary.LittleEndian.AppendUint16(pack, uint16(len(item))), item...)
}

// firstItem returns a pack's first item, which must be whole.
func firstItem(pack []byte) []byte {
	end := lengthSize + int(binary.LittleEndian.Uint16(pack))
	return pack[lengthSize:end:end]
}

// Unpack appends a pack's items to items, without copying their bytes. It returns
// false if the pack is cut short or an item is not acceptable.
func Unpack[R ~[]byte](items []R, pack []byte, acceptable func(R) bool) ([]R, bool) {
	for len(pack) > 0 {
		if len(pack) < lengthSize || len(pack) < lengthSize+int(binary.LittleEndian.Uint16(pack)) || !acceptable(firstItem(pack)) {
			return nil, false
		}
		item := firstItem(pack)
		items = append(items, item)
		pack = pack[lengthSize+len(item):]
	}
	return items, true
}

// Packs yields the wanted records in packs of about 64 KiB. Each pack is valid only until the next is yielded.
func Packs[R ~[]byte](records iter.Seq[R], wanted func(R) bool) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var pack []byte
		for record := range records {
			if !wanted(record) {
				continue
			}
			pack = AppendItem(pack, record)
			if len(pack) >= packSize {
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
