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
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// recordsPerPart keeps a message of records, claims or answers to 32 MiB at worst,
// and to about 80 KiB for plain sessions.
const recordsPerPart = 1024

// maxReserved bounds the room that a snapshot's word alone can claim, in records or keys.
const maxReserved = 1 << 23

// image is a state at one moment. Taking it copies only references.
type image struct {
	records     iter.Seq[Record]
	claims      []*ribpb.Claim
	answers     []answer
	receipts    []*ribpb.Receipt
	first, rest *ribpb.SnapshotPart
}

func (s *state) allClaims() (claims []*ribpb.Claim) {
	for key, to := range s.claims.All() {
		claims = append(claims, to.claim(key))
	}
	return claims
}

func (o owner) claim(key keyhash.Hash) *ribpb.Claim {
	return &ribpb.Claim{Key: key.Append(nil), Id: o.id, Slot: uint32(o.slot), Firm: o.firm}
}

func (s *state) image() image {
	rest := &ribpb.SnapshotPart{
		Intents: slices.Collect(maps.Values(s.intents)), Fences: slices.Collect(maps.Values(s.fences)),
		LastVersion: s.lastVersion, Revision: s.revision, Sources: s.sources, Last: true,
	}
	first := &ribpb.SnapshotPart{RecordCount: uint32(s.records.len()), KeyCount: uint32(s.records.byKey.Len())}
	return image{s.records.all(), s.allClaims(), s.answers.all(), slices.Clone(s.receipts.queue), first, rest}
}

func (im image) writeTo(w *bufio.Writer) error {
	write := func(part *ribpb.SnapshotPart) error {
		_, err := protodelim.MarshalTo(w, part)
		return err
	}
	if err := write(im.first); err != nil {
		return err
	}
	for records := range packs(im.records, anyRecord) {
		if err := write(&ribpb.SnapshotPart{Records: records}); err != nil {
			return err
		}
	}
	for claims := range slices.Chunk(im.claims, recordsPerPart) {
		if err := write(&ribpb.SnapshotPart{Claims: claims}); err != nil {
			return err
		}
	}
	for receipts := range slices.Chunk(im.receipts, recordsPerPart) {
		if err := write(&ribpb.SnapshotPart{Receipts: receipts}); err != nil {
			return err
		}
	}
	for answers := range slices.Chunk(im.answers, recordsPerPart) {
		part := &ribpb.SnapshotPart{}
		for _, a := range answers {
			part.Requests, part.Outcomes = append(part.Requests, a.request), append(part.Outcomes, a.message())
		}
		if err := write(part); err != nil {
			return err
		}
	}
	return write(im.rest)
}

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

func (s *state) restore(part *ribpb.SnapshotPart) error {
	records, err := unpack(make([]Record, 0, recordsPerPart), part.Records, Record.valid)
	if err != nil {
		return err
	}
	s.records.byID.Reserve(min(int(part.RecordCount), maxReserved))
	s.records.byKey.Reserve(min(int(part.KeyCount), maxReserved))
	for i, record := range records {
		if i+Lookahead < len(records) {
			s.records.expect(records[i+Lookahead])
		}
		s.replace(record.ID(), record)
	}
	for _, claim := range part.Claims {
		if len(claim.Key) != keyhash.Size {
			return errMalformed
		}
		s.setClaim(keyhash.Decode(claim.Key), owner{claim.Id, uint8(claim.Slot), claim.Firm})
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
		s.answers.remember(request, outcomeFrom(part.Outcomes[i]))
	}
	for _, receipt := range part.Receipts {
		s.receipts.keep(receipt)
	}
	s.lastVersion, s.revision, s.sources = part.LastVersion, part.Revision, part.Sources
	return nil
}
