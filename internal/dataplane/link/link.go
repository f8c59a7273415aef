// Package link is the one interface between a node's control plane and its forwarder.
//
// The control plane sends three kinds of message, and gets two kinds unasked:
//
//	control plane                        forwarder
//	      ── Command ─────────────────────▶   changes its state; has no reply
//	      ── Query ───────────────────────▶   answers from its tables, which it may change
//	      ── Order ───────────────────────▶   needs a worker, so it may have to wait
//	      ◀─ Health ───────────────────────   the state of this node and the others, renewed at each heartbeat
//	      ◀─ Notice ───────────────────────   a packet that an SMF may have to hear of
//
// A worker is one of the forwarder's threads, which receive and send the packets.
//
// Every message is plain data, with no function, channel, pointer or interface in it, so
// that the two sides need not share a process. The slices and maps in a request are lent
// for the call, and the forwarder copies what it keeps. Those in a reply are the caller's.
//
// The forwarder never calls the control plane. It goes on with what it was last told.
//
// The messages are in one file for each subject: the cluster, the tables, usage, GTP-U
// signalling, services, captures and statistics.
package link

import (
	"context"
	"errors"
)

// Forwarder is the forwarder as the control plane sees it. It is safe for concurrent use.
// A message has taken effect when its method returns, unless its type says otherwise.
type Forwarder interface {
	// Tell applies a command.
	Tell(Command)
	// Answer returns the reply to a query. Callers use [Ask], which knows the reply's type.
	Answer(Query) any
	// Order carries out an order, or gives up when ctx ends.
	Order(ctx context.Context, order Order) error
	// Health never waits, not even for a table that is being changed.
	Health() Health
	// NextNotice waits for the next notice, and fails only when ctx ends.
	NextNotice(ctx context.Context) (Notice, error)
}

// Command is a message that cannot fail, and has no reply.
type Command interface{ isCommand() }

// Query is a message that has a reply.
type Query interface{ isQuery() }

// QueryFor is a query whose reply has the type Reply.
type QueryFor[Reply any] interface {
	Query
	hasReply(Reply)
}

// Order is a message that waits for a worker, or for room in a worker's queue.
type Order interface{ isOrder() }

// Ask sends a query and returns its reply.
func Ask[Reply any](f Forwarder, q QueryFor[Reply]) Reply { return f.Answer(q).(Reply) }

// Refusal says why the forwarder did not do what a query asked. It is empty on success.
type Refusal string

// RefusalOf turns an error, which may be nil, into a reply.
func RefusalOf(err error) Refusal {
	if err == nil {
		return ""
	}
	return Refusal(err.Error())
}

// Err turns a reply back into an error, which is nil on success.
func (r Refusal) Err() error {
	if r == "" {
		return nil
	}
	return errors.New(string(r))
}

// Each message embeds one of these empty types, which declares its kind and its reply.
type (
	command          struct{}
	query[Reply any] struct{}
	order            struct{}
)

func (command) isCommand()          {}
func (query[Reply]) isQuery()       {}
func (query[Reply]) hasReply(Reply) {}
func (order) isOrder()              {}
