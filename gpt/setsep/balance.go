package setsep

import "github.com/bricks/bricks/gpt"

// The keys of a block, about 1024, hash to buckets. Each bucket joins one of four candidate groups, and a search
// then finds a hash function that gives a group's keys their values. This file spreads the buckets evenly over the
// groups. The cost of that search nearly doubles with each key in the group, so balancing saves far more than it costs.

// assignBuckets chooses a group for every bucket of a new block. The largest
// buckets go first, each to the candidate group that has the fewest keys; a second pass
// reconsiders each choice in the light of all others.
func assignBuckets(b block, bucketSizes *[bucketsPerBlock]int) {
	var groupSizes [groupsPerBlock]int
	order := largestFirst(bucketSizes)
	for pass := range 2 {
		for _, bucket := range order {
			if pass > 0 {
				groupSizes[b.groupOf(bucket)] -= bucketSizes[bucket]
			}
			// The choice is kept in the low two bits, so that min needs no branch.
			c := &candidates[bucket]
			lightest := min(groupSizes[c[0]]<<2, groupSizes[c[1]]<<2|1, groupSizes[c[2]]<<2|2, groupSizes[c[3]]<<2|3)
			b.setChoice(bucket, uint8(lightest&3))
			groupSizes[c[lightest&3]] += bucketSizes[bucket]
		}
	}
}

// largestFirst returns the buckets by falling size. It is a counting sort, to which all sizes from 15 up are equal.
func largestFirst(sizes *[bucketsPerBlock]int) (order [bucketsPerBlock]uint8) {
	const ranks = 16
	rank := func(size int) int { return max(ranks-1-size, 0) }
	var starts [ranks + 1]int
	for _, size := range sizes {
		starts[rank(size)+1]++
	}
	for i := range ranks {
		starts[i+1] += starts[i]
	}
	for bucket, size := range sizes {
		order[starts[rank(size)]] = uint8(bucket)
		starts[rank(size)]++
	}
	return order
}

// move gives one bucket another of its four candidate groups.
type move struct {
	bucket uint8
	choice uint8 // the index of the new group among the bucket's candidates
	to     uint8 // the new group
}

// bestMove finds the move out of group from that leaves the larger of the two
// groups smallest. It reports false if no move is an improvement.
func bestMove(groups [][]gpt.Entry, from uint8) (best move, found bool) {
	var bucketSizes [bucketsPerBlock]int32
	for i := range groups[from] {
		bucketSizes[bucketOf(groups[from][i].Hash)]++
	}
	worst := len(groups[from])
	for i := range groups[from] {
		bucket := bucketOf(groups[from][i].Hash)
		size := int(bucketSizes[bucket])
		if size == 0 {
			continue
		}
		bucketSizes[bucket] = 0 // consider each bucket once
		for choice, to := range candidates[bucket] {
			if larger := max(len(groups[from])-size, len(groups[to])+size); larger < worst {
				best = move{bucket: bucket, choice: uint8(choice), to: to}
				found, worst = true, larger
			}
		}
	}
	return best, found
}

// apply moves the bucket's keys to their new group, and records the bucket's new choice in the block.
func (m move) apply(b block, groups [][]gpt.Entry) {
	from := b.groupOf(m.bucket)
	staying := groups[from][:0]
	for _, entry := range groups[from] {
		if bucketOf(entry.Hash) == m.bucket {
			groups[m.to] = append(groups[m.to], entry)
		} else {
			staying = append(staying, entry)
		}
	}
	groups[from] = staying
	b.setChoice(m.bucket, m.choice)
}
