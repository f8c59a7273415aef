package ribpartition

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"

	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition/internal/recordstore"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// recordsPerPart is the most records, or other items of a shard's state, in one message. It keeps a
// message to 32 MiB at worst, and to about 80 KiB for API sessions.
const recordsPerPart = 1024

// maxReserved bounds the room that is reserved for records or keys, in case a snapshot's own counts are wrong.
const maxReserved = 1 << 23

// stateSnapshot is the state of a shard (a part of the stored sessions) at one moment, ready to be written out. Taking
// it copies no records.
type stateSnapshot struct {
	records     iter.Seq[Record]
	claims      []*ribpb.Claim      // the owners of lookup keys whose records are in other shards, or not stored yet
	outcomes    []cachedOutcome     // of recent writes
	receipts    []*ribpb.Receipt    // the callers' replies to recent writes
	first, last *ribpb.SnapshotPart // the counts that open the snapshot, and the small state that ends it
}

func (s *state) allClaims() (claims []*ribpb.Claim) {
	for key, to := range s.claims.All() {
		claims = append(claims, to.claim(key))
	}
	return claims
}

// claim returns the protobuf form of o's ownership of key.
func (o owner) claim(key keyhash.Hash) *ribpb.Claim {
	return &ribpb.Claim{Key: key.Append(nil), Id: o.id, Slot: uint32(o.slot), Firm: o.firm}
}

func (s *state) snapshot() stateSnapshot {
	last := &ribpb.SnapshotPart{
		Intents: slices.Collect(maps.Values(s.intents)), Fences: slices.Collect(maps.Values(s.fences)),
		LastVersion: s.lastVersion, Revision: s.revision, Sources: s.sources, Last: true,
	}
	first := &ribpb.SnapshotPart{RecordCount: uint32(s.records.Len()), KeyCount: uint32(s.records.KeyCount())}
	return stateSnapshot{
		records: s.records.All(), claims: s.allClaims(), outcomes: s.outcomes.all(), receipts: slices.Clone(s.receipts.queue),
		first: first, last: last,
	}
}

// writeTo writes the snapshot as a series of length-prefixed SnapshotParts.
func (s stateSnapshot) writeTo(w *bufio.Writer) error {
	write := func(part *ribpb.SnapshotPart) error {
		_, err := protodelim.MarshalTo(w, part)
		return err
	}
	if err := write(s.first); err != nil {
		return err
	}
	for records := range recordstore.Packs(s.records, anyRecord) {
		if err := write(&ribpb.SnapshotPart{Records: records}); err != nil {
			return err
		}
	}
	for claims := range slices.Chunk(s.claims, recordsPerPart) {
		if err := write(&ribpb.SnapshotPart{Claims: claims}); err != nil {
			return err
		}
	}
	for receipts := range slices.Chunk(s.receipts, recordsPerPart) {
		if err := write(&ribpb.SnapshotPart{Receipts: receipts}); err != nil {
			return err
		}
	}
	for outcomes := range slices.Chunk(s.outcomes, recordsPerPart) {
		part := &ribpb.SnapshotPart{}
		for _, a := range outcomes {
			part.Requests = append(part.Requests, a.request)
			part.Outcomes = append(part.Outcomes, a.message())
		}
		if err := write(part); err != nil {
			return err
		}
	}
	return write(s.last)
}

// readState builds a shard's state from a snapshot that writeTo wrote.
func readState(r *bufio.Reader, shard, shards int) (*state, error) {
	s := newState(shard, shards)
	for {
		var part ribpb.SnapshotPart
		err := protodelim.UnmarshalOptions{MaxSize: 1 << 28}.UnmarshalFrom(r, &part)
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err == nil {
			err = s.restore(&part)
		}
		if err != nil {
			return nil, fmt.Errorf("read snapshot: %w", err)
		}
		if part.Last {
			return s, nil
		}
	}
}

// restore checks one part of a snapshot, and adds it to the state.
func (s *state) restore(part *ribpb.SnapshotPart) error {
	records, err := unpack(make([]Record, 0, recordsPerPart), part.Records, Record.valid)
	if err != nil {
		return err
	}
	s.records.Reserve(min(int(part.RecordCount), maxReserved), min(int(part.KeyCount), maxReserved))
	for i, record := range records {
		if i+Lookahead < len(records) {
			s.prefetch(records[i+Lookahead])
		}
		s.replace(record.ID(), record)
	}
	for _, claim := range part.Claims {
		if len(claim.Key) != keyhash.Size {
			return errMalformed
		}
		s.setClaim(keyhash.Decode(claim.Key), owner{id: claim.Id, slot: uint8(claim.Slot), firm: claim.Firm})
	}
	for _, intent := range part.Intents {
		if len(intent.Before) > 0 && !Record(intent.Before).valid() || len(intent.After) > 0 && !Record(intent.After).valid() {
			return errMalformed
		}
		s.intents[intent.Id] = intent
	}
	for _, fence := range part.Fences {
		s.fences[fence.Home] = fence
	}
	if len(part.Requests) != len(part.Outcomes) {
		return errMalformed
	}
	for i, request := range part.Requests {
		s.outcomes.add(request, outcomeFrom(part.Outcomes[i]))
	}
	for _, receipt := range part.Receipts {
		s.receipts.add(receipt)
	}
	s.lastVersion, s.revision, s.sources = part.LastVersion, part.Revision, part.Sources
	return nil
}
