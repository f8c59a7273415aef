package grpcapi

import (
	"errors"
	"math"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

// This file turns one add, update or delete of a Batch call (a writeJob) into a write to the RIB, the session
// store. It checks the request, and chooses what the client left open: the session's ID, its uplink TEID, and its slot
// (the group of sessions that fail over together), which decides its node.

// updatableFields lists the fields of a session that an update's mask may name.
var updatableFields = []string{
	"ue", "ran", "uplink_teid", "downlink_teid", "node", "region", "qfi", "imsi", "flows",
	"max_uplink_kbps", "max_downlink_kbps",
}

// prepare returns the RIB write for the current attempt at a job, or the API's error.
func (b *sessionBatch) prepare(job *writeJob, placement *sessions.Placement) (write ribpartition.Write, err error) {
	job.draws, job.drawnTEID = 0, 0
	write.Request = b.draw(job)
	switch kind := job.write.GetKind().(type) {
	case *api.Write_Add:
		write.Record, err = b.prepareAdd(job, kind.Add.GetSession(), placement)
		if err != nil {
			return write, err
		}
		admitted := placement.Admit(b.settings.MaxSessions)
		if !admitted { // but an earlier try of this request may be what filled the cluster
			job.next = write.Record
			return outcomeQuery(write.Request, job.id), nil
		}
	case *api.Write_Update:
		if job.current == nil { // but an earlier try of this request may have come before the session's deletion
			job.next = nil
			return outcomeQuery(write.Request, job.id), nil
		}
		write.IfVersion = job.current.Version()
		write.Record, err = b.prepareUpdate(job, kind.Update, placement)
	case *api.Write_Delete:
		job.id, err = parseID(kind.Delete.GetId())
	default:
		err = invalidArgument(errors.New("a write must add, update or delete"))
	}
	write.ID, job.next = job.id, write.Record
	return write, err
}

// outcomeQuery returns a write that changes nothing: it deletes a version that no record has.
// If the RIB has seen the request number before, it answers with the outcome of that earlier write.
func outcomeQuery(request, id uint64) ribpartition.Write {
	return ribpartition.Write{Request: request, ID: id, IfVersion: math.MaxUint64}
}

// prepareAdd returns the record of a new session, and sets the job's session ID.
func (b *sessionBatch) prepareAdd(job *writeJob, given *api.Session, placement *sessions.Placement) (ribpartition.Record, error) {
	if given == nil {
		return nil, invalidArgument(errors.New("session is required"))
	}
	rules, err := b.rulesOf(given)
	if err != nil {
		return nil, err
	}
	if given.Id != "" {
		job.id, err = parseID(given.Id)
	} else {
		job.id = b.drawID(job, rules)
	}
	if err != nil {
		return nil, err
	}
	slot, err := placement.Choose(given.Node, given.Region, nil) // a new session has no current slot
	if err != nil {
		return nil, err
	}
	if given.UplinkTeid == 0 {
		b.drawTEID(job, rules)
	}
	return b.encode(job, rules, slot)
}

// prepareUpdate returns the job's stored session with the fields that the update's mask names replaced.
func (b *sessionBatch) prepareUpdate(
	job *writeJob,
	update *api.UpdateSessionRequest,
	placement *sessions.Placement,
) (ribpartition.Record, error) {
	fields := update.UpdateMask.GetPaths()
	isFixed := func(field string) bool { return !slices.Contains(updatableFields, field) }
	if len(fields) == 0 || slices.ContainsFunc(fields, isFixed) {
		return nil, status.Errorf(codes.InvalidArgument, "update_mask must name some of %v", updatableFields)
	}
	rules, err := sessions.Rules(job.current)
	if err != nil {
		return nil, err
	}
	if rules.Pfcp != nil {
		return b.preparePFCPMove(job, rules, update, placement)
	}
	updated, slot := apiconv.ToAPI(rules), job.current.Slot()
	moves := slices.Contains(fields, "node") || slices.Contains(fields, "region")
	if moves { // the old region and pinning do not carry over
		updated.Region, updated.Pinned = "", nil
	}
	copyFields(updated, update.Session, fields)
	rules, err = b.rulesOf(updated)
	if err == nil && moves {
		slot, err = placement.Choose(updated.Node, updated.Region, &slot)
	}
	if err != nil {
		return nil, err
	}
	if updated.UplinkTeid == 0 {
		b.drawTEID(job, rules)
	}
	return b.encode(job, rules, slot)
}

// copyFields copies the named fields from one session to another. A field that is unset in from is cleared.
func copyFields(to, from *api.Session, names []string) {
	target, source := to.ProtoReflect(), from.ProtoReflect()
	for _, name := range names {
		if field := target.Descriptor().Fields().ByName(protoreflect.Name(name)); source.Has(field) {
			target.Set(field, source.Get(field))
		} else {
			target.Clear(field)
		}
	}
}

// preparePFCPMove returns the record of a PFCP session on another node or in another region.
// It refuses any other update, because the session's rules belong to its SMF.
func (b *sessionBatch) preparePFCPMove(
	job *writeJob,
	rules *session.Session,
	update *api.UpdateSessionRequest,
	placement *sessions.Placement,
) (ribpartition.Record, error) {
	var node, region string
	for _, field := range update.UpdateMask.Paths {
		switch field {
		case "node":
			node = update.Session.Node
		case "region":
			region = update.Session.Region
		default:
			id := sessions.FormatID(job.id)
			return nil, failedPrecondition("an SMF controls session %s, so only its node or region can be changed here", id)
		}
	}
	slot, err := placement.Choose(node, region, new(job.current.Slot()))
	if err != nil {
		return nil, err
	}
	rules.Region, rules.Pinned = region, node+region != ""
	return b.encode(job, rules, slot)
}

// rulesOf checks an API session, and returns its PDRs, FARs and QER. The rules are valid until the
// next job's rules are built.
func (b *sessionBatch) rulesOf(given *api.Session) (*session.Session, error) {
	if given.Pfcp != nil {
		return nil, invalidArgument(errors.New("only an SMF can add a PFCP session"))
	}
	if len(given.Flows) > 0 && !b.settings.FlowKeys {
		return nil, failedPrecondition("flows need a cluster with the setting downlink_key: flow")
	}
	rules, err := apiconv.Decode(&b.decoder, given)
	if err != nil {
		return nil, invalidArgument(err)
	}
	return rules, nil
}

// drawID returns a random session ID in the shard (raft group) of the session's first key, which is its UE's address.
// A write whose ID and keys are all in one shard takes only one raft log entry.
func (b *sessionBatch) drawID(job *writeJob, rules *session.Session) (id uint64) {
	shard := b.hasher.Sum(rules.FirstKey()).Part(b.shards)
	for id == 0 || ribpartition.ShardOf(id, b.shards) != shard {
		id = b.draw(job)
	}
	return id
}

// drawTEID gives the session a random uplink TEID in the shard of its ID, for the same reason as in drawID.
func (b *sessionBatch) drawTEID(job *writeJob, rules *session.Session) {
	shard := ribpartition.ShardOf(job.id, b.shards)
	for job.drawnTEID == 0 || b.hasher.Sum(session.TunnelKey(job.drawnTEID)).Part(b.shards) != shard {
		job.drawnTEID = uint32(b.draw(job))
	}
	rules.SetUplinkTEID(job.drawnTEID)
}

// encode returns the RIB record of a job's session. Rules that cannot be compiled are the client's mistake.
func (b *sessionBatch) encode(job *writeJob, rules *session.Session, slot uint8) (ribpartition.Record, error) {
	record, err := b.sessions.Encode(&b.compiler, job.id, slot, rules)
	if err != nil {
		return nil, invalidArgument(err)
	}
	return record, nil
}
