package sessions

import (
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
)

// Hasher hashes keys as the cluster does.
func (c *Manager) Hasher() *keyhash.Hasher { return c.hasher() }

// Encode compiles a session and returns its record, whose keys are in the order of the compiler's matches.
func (c *Manager) Encode(compiler *session.Compiler, id uint64, slot uint8, rules *session.Session) (ribpartition.Record, error) {
	if err := compiler.Compile(rules, c.hasher()); err != nil {
		return nil, err
	}
	keys := make([]keyhash.Hash, 0, 4)
	for _, match := range compiler.Matches {
		keys = append(keys, c.hasher().Sum(match.Key))
	}
	body, err := rules.Marshal()
	if err != nil {
		return nil, err
	}
	record, err := ribpartition.NewRecord(id, slot, keys, body)
	if err == nil && compiler.HasRoutes() {
		record.SendEverywhere()
	}
	return record, err
}

// Rules decodes a record's session.
func Rules(record ribpartition.Record) (*session.Session, error) {
	rules, err := new(session.Decoder).Decode(record.Body())
	if err != nil {
		return nil, status.Errorf(codes.DataLoss, "session %s is unreadable: %v", FormatID(record.ID()), err)
	}
	return rules, nil
}

// Totals decodes a record's usage.
func Totals(record ribpartition.Record) *session.Totals {
	totals := &session.Totals{}
	record.Tally().Decode(totals[:])
	return totals
}
