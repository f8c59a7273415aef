package sessions

import (
	"encoding/binary"
	"encoding/hex"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
)

// The RIB, the cluster's replicated store, holds each session as one record. The record's body is the session's
// rules. Its keys are the hashes of what the session's packets are looked up by, such as TEIDs and UE addresses. Its
// tally is the usage counters.

// Hasher returns the hasher for keys, which gives the same hashes on every node of the cluster.
func (m *Manager) Hasher() *keyhash.Hasher { return m.hasher() }

// Encode compiles a session's rules, and returns the record to store. It fails if the rules are invalid or too large.
// The compiler keeps the result, and the record's keys are in the order of compiler.Matches.
func (m *Manager) Encode(compiler *session.Compiler, id uint64, slot uint8, rules *session.Session) (ribpartition.Record, error) {
	if err := compiler.Compile(rules, m.hasher()); err != nil {
		return nil, err
	}
	keys := make([]keyhash.Hash, 0, 4)
	for _, match := range compiler.Matches {
		keys = append(keys, m.hasher().Sum(match.Key))
	}
	body, err := rules.Marshal()
	if err != nil {
		return nil, err
	}
	record, err := ribpartition.NewRecord(id, slot, keys, body)
	if err == nil && compiler.HasRoutes() {
		// The table that steers packets between nodes (GPT) cannot match a prefix, so every node needs the framed
		// routes in its own forwarding table (FIB).
		record.SendEverywhere()
	}
	return record, err
}

// Rules decodes the session in a record. Its error has the gRPC code DATA_LOSS.
func Rules(record ribpartition.Record) (*session.Session, error) {
	rules, err := new(session.Decoder).Decode(record.Body())
	if err != nil {
		return nil, status.Errorf(codes.DataLoss, "session %s is unreadable: %v", FormatID(record.ID()), err)
	}
	return rules, nil
}

// Totals decodes the usage counters that have been saved in a record.
func Totals(record ribpartition.Record) *session.Totals {
	totals := &session.Totals{}
	record.Tally().Decode(totals[:])
	return totals
}

// FormatID formats a session's ID as the API does, in 16 hexadecimal digits.
func FormatID(id uint64) string { return hex.EncodeToString(binary.BigEndian.AppendUint64(nil, id)) }
