package filtable

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/keyhash"
)

//go:generate go run -C ../../tools ./kernels -pkg filtable -out ../gpt/filtable/kernels_amd64.s -stubs ../gpt/filtable/kernels_amd64.go

// lookup returns the value of one key, from the first level or else from the second.
func lookup(view mirror.View, hash keyhash.Hash) gpt.Value {
	first := firstLevel(&view.Shape)
	if slot := first.find(view, firstClass(&view.Shape, hash)); slot >= 0 {
		return first.valueIn(view, slot)
	}
	return lookupSecond(view, hash)
}

// lookupSecond returns a key's value in the second level, or [gpt.Absent].
func lookupSecond(view mirror.View, hash keyhash.Hash) gpt.Value {
	if slot := findSecond(view, hash); slot >= 0 {
		return secondLevel(&view.Shape).valueIn(view, slot)
	}
	return gpt.Absent
}

// valueIn returns the value in a cell.
func (l level) valueIn(view mirror.View, slot int) gpt.Value {
	return gpt.Value(view.Load(l.valueAt(slot)) & mirror.Ones(l.valueBits))
}

// find returns a cell in one of the class's two buckets that has the class's tag, or -1.
func (l level) find(view mirror.View, c class) int {
	bucket, matches := c.buckets[0], l.matches(view.Load(l.bucketAt(c.buckets[0])), c.tag)
	if others := l.matches(view.Load(l.bucketAt(c.buckets[1])), c.tag); matches == 0 {
		bucket, matches = c.buckets[1], others
	}
	if matches == 0 {
		return -1
	}
	return l.slotOf(bucket, matches)
}

// findSecond returns a key's cell in the second level, or -1. It compares whole hashes.
func findSecond(view mirror.View, hash keyhash.Hash) int {
	l, c := secondLevel(&view.Shape), secondClass(&view.Shape, hash)
	for _, bucket := range c.buckets {
		for matches := l.matches(view.Load(l.bucketAt(bucket)), c.tag); matches != 0; matches &= matches - 1 {
			if slot := l.slotOf(bucket, matches); hashIn(view, slot) == hash {
				return slot
			}
		}
	}
	return -1
}

// hashIn returns the hash of the key in a cell of the second level.
func hashIn(view mirror.View, slot int) keyhash.Hash {
	return keyhash.Hash{Hi: view.Load(slot * hashBits), Lo: view.Load(slot*hashBits + 64)} // at whole bytes, loads have 64 bits
}

// lookupBurst looks up at most [mirror.BurstSize] keys in the first level together, and
// then each key that it did not find there in the second level.
func lookupBurst(d *mirror.Directory, hashes []keyhash.Hash, values []gpt.Value) {
	done := d.Vectors(len(hashes))
	if done > 0 {
		lookupAVX512(&d.Bases, &d.Sizes[0], &d.Sizes[1], &d.ValueBits, &d.FilterBits, len(d.Segments), mirror.Words(hashes),
			&values[0], done)
	}
	for ; done < len(hashes); done += mirror.PortableBurst {
		lookupPortable(d, hashes[done:min(done+mirror.PortableBurst, len(hashes))], values[done:])
	}
	for i, value := range values {
		if value == gpt.Absent {
			values[i] = lookupSecond(mirror.View{Segment: d.Of(hashes[i])}, hashes[i])
		}
	}
}

// lookupPortable looks up at most [mirror.PortableBurst] keys in the first level only, without vector
// instructions. It does not use [class], whose array would not stay in registers.
func lookupPortable(d *mirror.Directory, hashes []keyhash.Hash, values []gpt.Value) {
	var reads [2]mirror.Reads
	var starts [mirror.PortableBurst][2]int // the bit positions of each key's buckets
	for i, hash := range hashes {
		s := d.Of(hash)
		l, bucket := firstLevel(&s.Shape), blocks.Of(hash, s.Segments, s.Sizes[0])
		first, other := l.bucketAt(bucket), l.bucketAt(l.other(bucket, l.tagOf(uint32(hash.Lo))))
		starts[i][0], starts[i][1] = first, other
		reads[0].Ask(i, s, first)
		reads[1].Ask(i, s, other)
	}
	reads[0].Prefetch(len(hashes))
	reads[1].Prefetch(len(hashes))
	for i, hash := range hashes {
		s := d.Of(hash)
		l := firstLevel(&s.Shape)
		tag := l.tagOf(uint32(hash.Lo))
		matches, inOther := l.matches(reads[0].Load(i), tag), l.matches(reads[1].Load(i), tag)
		// Which bucket has the key cannot be predicted, so it is chosen without a branch.
		side := int((matches - 1) >> 63)
		matches |= inOther & -uint64(side)
		values[i] = gpt.Absent
		if matches != 0 {
			at := starts[i][side] + l.valueOffset(l.slotOf(0, matches))
			values[i] = gpt.Value(s.Bits.Load(at) & mirror.Ones(l.valueBits))
		}
	}
}
