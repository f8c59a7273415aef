package grpcapi

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
)

const (
	// maxRequestID is the most bytes in a client's request ID.
	maxRequestID = 128
	// maxRetries bounds how often a write is tried again, because the ID or TEID that was drawn for it
	// is taken, or because others keep changing its session.
	maxRetries = 64
)

// errTryAgain asks for another attempt at a write. The client sees it only after maxRetries.
var errTryAgain = status.Error(codes.Aborted, "other writes kept getting in the way")

// AddSession stores a new session, and returns it with the ID, TEID and node that it was given.
func (c *Controller) AddSession(ctx context.Context, request *api.AddSessionRequest) (*api.Session, error) {
	return c.writeOne(ctx, request.RequestId, &api.Write{Kind: &api.Write_Add{Add: request}})
}

// UpdateSession changes the fields of a session that the request's mask names, and returns the session.
func (c *Controller) UpdateSession(ctx context.Context, request *api.UpdateSessionRequest) (*api.Session, error) {
	return c.writeOne(ctx, request.RequestId, &api.Write{Kind: &api.Write_Update{Update: request}})
}

// DeleteSession deletes a session by its ID.
func (c *Controller) DeleteSession(ctx context.Context, request *api.DeleteSessionRequest) (*api.DeleteSessionResponse, error) {
	_, err := c.writeOne(ctx, request.RequestId, &api.Write{Kind: &api.Write_Delete{Delete: request}})
	return &api.DeleteSessionResponse{}, err
}

// writeOne carries out a write as a batch of one, and turns a failed result into the call's error.
func (c *Controller) writeOne(ctx context.Context, requestID string, write *api.Write) (*api.Session, error) {
	response, err := c.Batch(ctx, &api.BatchRequest{RequestId: requestID, Writes: []*api.Write{write}})
	if err != nil {
		return nil, err
	}
	result := response.Results[0]
	return result.Session, status.Error(codes.Code(result.Code), result.Error)
}

// Batch adds, updates and deletes many sessions in the RIB, the replicated session store. Each
// write succeeds or fails alone.
func (c *Controller) Batch(ctx context.Context, request *api.BatchRequest) (*api.BatchResponse, error) {
	if len(request.Writes) > api.MaxBatch || len(request.RequestId) > maxRequestID {
		const format = "a batch may have %d writes and a request ID of %d bytes"
		return nil, status.Errorf(codes.InvalidArgument, format, api.MaxBatch, maxRequestID)
	}
	if request.RequestId == "" {
		request.RequestId = rand.Text() // so that an equal request is not taken for a repeat of this one
	}
	content, err := proto.MarshalOptions{Deterministic: true}.Marshal(request)
	if err != nil {
		return nil, invalidArgument(err)
	}
	ctx, cancel := sessions.WithRIBTimeout(ctx)
	defer cancel()

	digest, meta := sha256.Sum256(content), c.rib.Meta()
	b := &sessionBatch{
		Controller: c, hasher: c.sessions.Hasher(), shards: len(meta.Shards), settings: settings.Of(meta.Settings),
		random: keyhash.New(slices.Concat(meta.Seed, digest[:])),
	}
	response := &api.BatchResponse{Results: make([]*api.WriteResult, len(request.Writes))}
	jobs := make([]*writeJob, len(request.Writes))
	for i, write := range request.Writes {
		jobs[i] = &writeJob{write: write, index: uint32(i)}
		response.Results[i] = &jobs[i].result
	}
	for len(jobs) > 0 {
		jobs = b.attempt(ctx, jobs)
	}
	return response, nil
}

// sessionBatch is the state of one Batch call.
type sessionBatch struct {
	*Controller
	hasher *keyhash.Hasher // hashes the keys of sessions
	// random is the source of all session IDs, TEIDs and RIB request numbers. It is seeded with the client's
	// request, so a repeat of the request on any node makes the same writes again, and the RIB recognises the repeats.
	random   keyhash.Hasher
	shards   int // how many shards (raft groups) the RIB has
	settings settings.Settings

	// All jobs reuse the memory of these two, so a job's rules are valid only until the next job's rules are built.
	compiler session.Compiler
	decoder  session.Decoder
}

// writeJob is one of a batch's writes, through all attempts at it.
type writeJob struct {
	write   *api.Write
	result  api.WriteResult
	index   uint32 // the write's position in the batch
	retries uint32 // how many attempts came before this one

	// These belong to the current attempt.
	draws     uint64              // how many random numbers were drawn
	id        uint64              // the session's ID
	current   ribpartition.Record // for an update, the stored session, or nil if there is none
	next      ribpartition.Record // the record to store; nil for a delete
	drawnTEID uint32              // the uplink TEID, if the cluster chose it
}

// fail makes err the job's result.
func (j *writeJob) fail(err error) {
	failure := status.Convert(sessions.APIError(err))
	j.result.Code, j.result.Error = uint32(failure.Code()), failure.Message()
}

// draw returns a job's next random number. It depends only on the request, the job, the attempt and the draws so far.
func (b *sessionBatch) draw(job *writeJob) uint64 {
	job.draws++
	return b.random.Sum(keyhash.Key{Hi: uint64(job.index)<<32 | uint64(job.retries), Lo: job.draws}).Hi
}

// attempt tries each job once, and returns the jobs that must be tried again. All other jobs then have their result.
func (b *sessionBatch) attempt(ctx context.Context, jobs []*writeJob) (again []*writeJob) {
	jobs = b.readCurrent(ctx, jobs)
	placement := b.sessions.BeginPlacement()
	defer placement.End()
	prepared, writes := jobs[:0], make([]ribpartition.Write, 0, len(jobs))
	for _, job := range jobs {
		write, err := b.prepare(job, placement)
		if err != nil {
			job.fail(err)
			continue
		}
		prepared, writes = append(prepared, job), append(writes, write)
	}
	results := b.rib.Write(ctx, writes)
	directory := b.sessions.Directory()
	for i, job := range prepared {
		switch err := b.conclude(job, results[i], directory); {
		case errors.Is(err, errTryAgain) && job.retries < maxRetries:
			job.retries++
			again = append(again, job)
		case err != nil:
			job.fail(err)
		}
	}
	return again
}

// readCurrent reads the sessions that are to be updated. It returns all jobs but the updates whose ID is
// malformed or whose read failed.
func (b *sessionBatch) readCurrent(ctx context.Context, jobs []*writeJob) []*writeJob {
	var updates []*writeJob
	var ids []uint64
	for _, job := range jobs {
		update := job.write.GetUpdate()
		if update == nil {
			continue
		}
		id, err := parseID(update.Session.GetId())
		if err != nil {
			job.fail(err)
			continue
		}
		job.id = id
		updates, ids = append(updates, job), append(ids, id)
	}
	records, err := b.rib.Get(ctx, ids...) // even with an error, the shards that answered have filled in their records
	for i, job := range updates {
		job.current = records[i]
		if err != nil && job.current == nil {
			job.fail(err)
		}
	}
	return slices.DeleteFunc(jobs, func(job *writeJob) bool { return job.result.Code != 0 })
}

// conclude turns the RIB's answer to a job's write into the session to reply with, or into the API's error.
func (b *sessionBatch) conclude(job *writeJob, result ribpartition.Result, directory *sessions.Directory) (err error) {
	var rules *session.Session
	if job.next != nil { // it is decoded again, since later jobs have reused the memory of its rules
		rules, err = b.decoder.Decode(job.next.Body())
		if err != nil {
			return err
		}
	}
	switch {
	case result.Err != nil:
		return result.Err
	case result.Code == ribpartition.OK:
		if rules != nil {
			job.result.Session = directory.Show(job.id, result.Slot, rules)
		} else if job.write.GetUpdate() != nil { // an earlier try of the request updated a session that is now deleted
			job.result.Session = &api.Session{Id: sessions.FormatID(job.id)}
		}
		return nil
	case result.Code == ribpartition.NotFound && job.write.GetAdd() != nil:
		return sessions.ErrFull // the session was not admitted, and no earlier try of the request had added it
	case result.Code == ribpartition.NotFound:
		return sessionNotFound(job.id)
	case result.Code == ribpartition.Changed && job.write.GetAdd().GetSession().GetId() != "":
		return status.Errorf(codes.AlreadyExists, "session %s exists", sessions.FormatID(job.id))
	case result.Code == ribpartition.Changed:
		return errTryAgain
	case result.Code == ribpartition.KeyTaken:
		return b.keyTakenError(job, rules, result.Outcome)
	default:
		return status.Errorf(codes.Internal, "the RIB refused session %s with code %d", sessions.FormatID(job.id), result.Code)
	}
}

// keyTakenError names the TEID, address or flow that another session has. If the cluster drew
// that TEID itself, the client is not at fault, and the error asks for another attempt.
func (b *sessionBatch) keyTakenError(job *writeJob, rules *session.Session, outcome ribpartition.Outcome) error {
	taken := "a key"
	if rules != nil {
		if matches, _ := rules.Compile(b.hasher); int(outcome.Key) < len(matches) {
			key := matches[outcome.Key].Key
			if key == session.TunnelKey(job.drawnTEID) {
				return errTryAgain
			}
			taken = session.Describe(key)
		}
	}
	return status.Errorf(codes.AlreadyExists, "%s belongs to session %s", taken, sessions.FormatID(outcome.Owner))
}
