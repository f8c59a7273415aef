package filtable

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/keyhash"
)

//go:generate go run -C ../../tools ./kernels -pkg filtable -out ../gpt/filtable/kernels_amd64.s -stubs ../gpt/filtable/kernels_amd64.go

// lookup returns the value of one key. It tries the first level, a cuckoo table that knows a key only by a few bits
// of its hash (its tag), and then the second, which has the keys that those bits could not tell apart.
func lookup(view mirror.View, hash keyhash.Hash) gpt.Value {
	first := firstLevel(&view.Shape)
	if cell := first.find(view, firstClass(&view.Shape, hash)); cell >= 0 {
		return first.valueIn(view, cell)
	}
	return lookupSecond(view, hash)
}

// lookupSecond returns a key's value in the second level, or [gpt.Absent].
func lookupSecond(view mirror.View, hash keyhash.Hash) gpt.Value {
	if cell := findSecond(view, hash); cell >= 0 {
		return secondLevel(&view.Shape).valueIn(view, cell)
	}
	return gpt.Absent
}

// valueIn returns the value in a cell.
func (l level) valueIn(view mirror.View, cell int) gpt.Value {
	return gpt.Value(view.Load(l.valuePos(cell)) & mirror.LowMask(l.valueBits))
}

// find returns a cell that has the tag of c, in one of the two buckets of c, or -1.
func (l level) find(view mirror.View, c class) int {
	bucket, matches := c.buckets[0], l.matches(view.Load(l.bucketPos(c.buckets[0])), c.tag)
	if others := l.matches(view.Load(l.bucketPos(c.buckets[1])), c.tag); matches == 0 {
		bucket, matches = c.buckets[1], others
	}
	if matches == 0 {
		return -1
	}
	return l.cellOf(bucket, matches)
}

// findSecond returns a key's cell in the second level, or -1. It compares whole hashes.
func findSecond(view mirror.View, hash keyhash.Hash) int {
	l, c := secondLevel(&view.Shape), secondClass(&view.Shape, hash)
	for _, bucket := range c.buckets {
		for matches := l.matches(view.Load(l.bucketPos(bucket)), c.tag); matches != 0; matches &= matches - 1 {
			if cell := l.cellOf(bucket, matches); hashIn(view, cell) == hash {
				return cell
			}
		}
	}
	return -1
}

// hashIn returns the hash of the key in a cell of the second level.
func hashIn(view mirror.View, cell int) keyhash.Hash {
	return keyhash.Hash{Hi: view.Load(cell * hashBits), Lo: view.Load(cell*hashBits + 64)} // at whole bytes, loads have 64 bits
}

// lookupBurst looks up at most [mirror.BurstSize] keys in the first level together, and
// then each key that it did not find there in the second level.
func lookupBurst(d *mirror.Directory, hashes []keyhash.Hash, values []gpt.Value) {
	done := d.VectorKeys(len(hashes))
	if done > 0 {
		lookupAVX512(&d.Bases, &d.Sizes[0], &d.Sizes[1], &d.ValueBits, &d.FilterBits, len(d.Segments), mirror.HashWords(hashes),
			&values[0], done)
	}
	for ; done < len(hashes); done += mirror.PortableBurst {
		lookupPortable(d, hashes[done:min(done+mirror.PortableBurst, len(hashes))], values[done:])
	}
	for i, value := range values {
		if value == gpt.Absent {
			values[i] = lookupSecond(mirror.View{Segment: d.SegmentOf(hashes[i])}, hashes[i])
		}
	}
}

// lookupPortable looks up at most [mirror.PortableBurst] keys in the first level only, without vector
// instructions. It does not use [class], whose array would not stay in registers.
func lookupPortable(d *mirror.Directory, hashes []keyhash.Hash, values []gpt.Value) {
	var reads [2]mirror.Reads
	var starts [mirror.PortableBurst][2]int // the bit positions of each key's buckets
	for i, hash := range hashes {
		s := d.SegmentOf(hash)
		l, bucket := firstLevel(&s.Shape), blocks.IndexOf(hash, s.Segments, s.Sizes[0])
		first, other := l.bucketPos(bucket), l.bucketPos(l.alternate(bucket, l.tagOf(uint32(hash.Lo))))
		starts[i][0], starts[i][1] = first, other
		reads[0].Locate(i, s, first)
		reads[1].Locate(i, s, other)
	}
	reads[0].Prefetch(len(hashes))
	reads[1].Prefetch(len(hashes))
	for i, hash := range hashes {
		s := d.SegmentOf(hash)
		l := firstLevel(&s.Shape)
		tag := l.tagOf(uint32(hash.Lo))
		matches, inOther := l.matches(reads[0].Load(i), tag), l.matches(reads[1].Load(i), tag)
		// Which bucket has the key cannot be predicted, so it is chosen without a branch.
		side := int((matches - 1) >> 63)
		matches |= inOther & -uint64(side)
		values[i] = gpt.Absent
		if matches != 0 {
			pos := starts[i][side] + l.valueOffset(l.cellOf(0, matches))
			values[i] = gpt.Value(s.Bits.Load(pos) & mirror.LowMask(l.valueBits))
		}
	}
}
