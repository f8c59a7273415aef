package grpcapi

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"math"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
)

const (
	maxRequestID = 128
	// maxAttempts bounds the redrawing of a taken TEID, and the rereading of a
	// session that others keep changing.
	maxAttempts = 64
)

// AddSession implements [api.SessionsServer].
func (c *Controller) AddSession(ctx context.Context, request *api.AddSessionRequest) (*api.Session, error) {
	return c.single(ctx, request.RequestId, &api.Write{Kind: &api.Write_Add{Add: request}})
}

// UpdateSession implements [api.SessionsServer].
func (c *Controller) UpdateSession(ctx context.Context, request *api.UpdateSessionRequest) (*api.Session, error) {
	return c.single(ctx, request.RequestId, &api.Write{Kind: &api.Write_Update{Update: request}})
}

// DeleteSession implements [api.SessionsServer].
func (c *Controller) DeleteSession(ctx context.Context, request *api.DeleteSessionRequest) (*api.DeleteSessionResponse, error) {
	_, err := c.single(ctx, request.RequestId, &api.Write{Kind: &api.Write_Delete{Delete: request}})
	return &api.DeleteSessionResponse{}, err
}

func (c *Controller) single(ctx context.Context, requestID string, write *api.Write) (*api.Session, error) {
	response, err := c.Batch(ctx, &api.BatchRequest{RequestId: requestID, Writes: []*api.Write{write}})
	if err != nil {
		return nil, err
	}
	result := response.Results[0]
	return result.Session, status.Error(codes.Code(result.Code), result.Error)
}

// Batch implements [api.SessionsServer].
func (c *Controller) Batch(ctx context.Context, request *api.BatchRequest) (*api.BatchResponse, error) {
	if len(request.Writes) > api.MaxBatch || len(request.RequestId) > maxRequestID {
		return nil, status.Errorf(
			codes.InvalidArgument,
			"a batch may have %d writes and a request ID of %d bytes",
			api.MaxBatch,
			maxRequestID,
		)
	}
	if request.RequestId == "" {
		request.RequestId = rand.Text()
	}
	content, err := proto.MarshalOptions{Deterministic: true}.Marshal(request)
	if err != nil {
		return nil, invalid(err)
	}
	ctx, cancel := sessions.Bounded(ctx)
	defer cancel()

	digest, meta := sha256.Sum256(content), c.rib.Meta()
	b := &sessionBatch{
		Controller: c, hasher: c.sessions.Hasher(), shards: len(meta.Shards), settings: settings.Of(meta.Settings),
		dice: keyhash.New(slices.Concat(meta.Seed, digest[:])),
	}
	response := &api.BatchResponse{Results: make([]*api.WriteResult, len(request.Writes))}
	jobs := make([]*job, len(request.Writes))
	for i, write := range request.Writes {
		jobs[i] = &job{write: write, index: uint32(i)}
		response.Results[i] = &jobs[i].result
	}
	for len(jobs) > 0 {
		jobs = b.attempt(ctx, jobs)
	}
	return response, nil
}

// sessionBatch is one Batch call. All that it draws by chance comes from dice, which is
// seeded with the request, so a retry on any node makes the same writes again,
// and the RIB recognises them.
type sessionBatch struct {
	*Controller
	hasher   *keyhash.Hasher
	dice     keyhash.Hasher
	shards   int
	settings settings.Settings
	compiler session.Compiler
	decoder  session.Decoder
}

// job is one write, through its attempts.
type job struct {
	write          *api.Write
	result         api.WriteResult
	index, attempt uint32

	throws    uint64
	id        uint64
	current   ribpartition.Record // for an update
	next      ribpartition.Record // nil for a delete
	drawnTEID uint32
}

func (j *job) fail(err error) {
	s := status.Convert(sessions.Unavailable(err))
	j.result.Code, j.result.Error = uint32(s.Code()), s.Message()
}

func (b *sessionBatch) throw(j *job) uint64 {
	j.throws++
	return b.dice.Sum(keyhash.Key{Hi: uint64(j.index)<<32 | uint64(j.attempt), Lo: j.throws}).Hi
}

// attempt tries each job once, and returns those that must try again.
func (b *sessionBatch) attempt(ctx context.Context, jobs []*job) (again []*job) {
	jobs = b.readCurrent(ctx, jobs)
	places := b.sessions.BeginPlacement()
	defer places.End()
	writes := make([]ribpartition.Write, 0, len(jobs))
	jobs = slices.DeleteFunc(jobs, func(j *job) bool {
		write, err := b.prepare(j, places)
		if err != nil {
			j.fail(err)
		} else {
			writes = append(writes, write)
		}
		return err != nil
	})
	results, directory := b.rib.Write(ctx, writes), b.sessions.Directory()
	for i, j := range jobs {
		switch err := b.conclude(j, results[i], directory); {
		case errors.Is(err, errTryAgain) && j.attempt < maxAttempts:
			j.attempt++
			again = append(again, j)
		case err != nil:
			j.fail(err)
		}
	}
	return again
}

// readCurrent fetches the sessions to be updated, and drops the jobs that fail at that.
func (b *sessionBatch) readCurrent(ctx context.Context, jobs []*job) []*job {
	var updates []*job
	var ids []uint64
	for _, j := range jobs {
		if update := j.write.GetUpdate(); update != nil {
			if id, err := parseID(update.Session.GetId()); err != nil {
				j.fail(err)
			} else {
				j.id, updates, ids = id, append(updates, j), append(ids, id)
			}
		}
	}
	records, err := b.rib.Get(ctx, ids...)
	for i, j := range updates {
		if j.current = records[i]; err != nil && j.current == nil {
			j.fail(err)
		}
	}
	return slices.DeleteFunc(jobs, func(j *job) bool { return j.result.Code != 0 })
}

func (b *sessionBatch) prepare(j *job, places *sessions.Placement) (write ribpartition.Write, err error) {
	j.throws, j.drawnTEID = 0, 0
	write.Request = b.throw(j)
	switch kind := j.write.GetKind().(type) {
	case *api.Write_Add:
		write.Record, err = b.prepareAdd(j, kind.Add.GetSession(), places)
		if err == nil && !places.Admit(b.settings.MaxSessions) {
			j.next = write.Record
			return probe(write.Request, j.id), nil // its first try may have taken the last place
		}
	case *api.Write_Update:
		if j.current == nil {
			j.next = nil
			return probe(write.Request, j.id), nil // its first try may have come before the deletion
		}
		write.IfVersion = j.current.Version()
		write.Record, err = b.prepareUpdate(j, kind.Update, places)
	case *api.Write_Delete:
		j.id, err = parseID(kind.Delete.GetId())
	default:
		err = invalid(errors.New("a write must add, update or delete"))
	}
	write.ID, j.next = j.id, write.Record
	return write, err
}

// probe is a delete that cannot match. If the request is a retry, it fetches the first try's answer.
func probe(request, id uint64) ribpartition.Write {
	return ribpartition.Write{Request: request, ID: id, IfVersion: math.MaxUint64}
}

func (b *sessionBatch) prepareAdd(j *job, plain *api.Session, places *sessions.Placement) (ribpartition.Record, error) {
	if plain == nil {
		return nil, invalid(errors.New("session is required"))
	}
	rules, err := b.rulesOf(plain)
	if err != nil {
		return nil, err
	}
	if plain.Id != "" {
		j.id, err = parseID(plain.Id)
	} else {
		j.id = b.drawID(j, rules)
	}
	if err != nil {
		return nil, err
	}
	slot, err := places.Choose(plain.Node, plain.Region, nil)
	if err != nil {
		return nil, err
	}
	return b.record(j, rules, slot, plain.UplinkTeid == 0)
}

// drawID picks an ID in the shard of the session's first key.
func (b *sessionBatch) drawID(j *job, rules *session.Session) (id uint64) {
	for shard := b.hasher.Sum(rules.FirstKey()).Part(b.shards); id == 0 || ribpartition.ShardOf(id, b.shards) != shard; {
		id = b.throw(j)
	}
	return id
}

var changeable = []string{
	"ue", "ran", "uplink_teid", "downlink_teid", "node", "region", "qfi", "imsi", "flows", "max_uplink_kbps", "max_downlink_kbps",
}

func (b *sessionBatch) prepareUpdate(j *job, update *api.UpdateSessionRequest, places *sessions.Placement) (ribpartition.Record, error) {
	paths := update.UpdateMask.GetPaths()
	if len(paths) == 0 || slices.ContainsFunc(paths, func(path string) bool { return !slices.Contains(changeable, path) }) {
		return nil, status.Errorf(codes.InvalidArgument, "update_mask must name some of %v", changeable)
	}
	rules, err := sessions.Rules(j.current)
	if err != nil {
		return nil, err
	}
	plain, slot := apiconv.ToAPI(rules), j.current.Slot()
	moves := slices.Contains(paths, "node") || slices.Contains(paths, "region")
	if rules.Pfcp != nil {
		return b.prepareMove(j, rules, update, places)
	}
	if moves {
		plain.Region, plain.Pinned = "", nil
	}
	from, to := update.Session.ProtoReflect(), plain.ProtoReflect()
	for _, path := range paths {
		if field := to.Descriptor().Fields().ByName(protoreflect.Name(path)); from.Has(field) {
			to.Set(field, from.Get(field))
		} else {
			to.Clear(field)
		}
	}
	if rules, err = b.rulesOf(plain); err == nil && moves {
		slot, err = places.Choose(plain.Node, plain.Region, &slot)
	}
	if err != nil {
		return nil, err
	}
	return b.record(j, rules, slot, plain.UplinkTeid == 0)
}

// prepareMove is all that can be done to an SMF's session: the rules are the SMF's.
func (b *sessionBatch) prepareMove(
	j *job,
	rules *session.Session,
	update *api.UpdateSessionRequest,
	places *sessions.Placement,
) (ribpartition.Record, error) {
	var node, region string
	for _, path := range update.UpdateMask.Paths {
		switch path {
		case "node":
			node = update.Session.Node
		case "region":
			region = update.Session.Region
		default:
			return nil, refuse("an SMF controls session %s, so only its node or region can be changed here", sessions.FormatID(j.id))
		}
	}
	slot, err := places.Choose(node, region, new(j.current.Slot()))
	if err != nil {
		return nil, err
	}
	rules.Region, rules.Pinned = region, node+region != ""
	return b.record(j, rules, slot, false)
}

// rulesOf returns rules that last until the next job's.
func (b *sessionBatch) rulesOf(plain *api.Session) (*session.Session, error) {
	if plain.Pfcp != nil {
		return nil, invalid(errors.New("only an SMF can add a PFCP session"))
	}
	if len(plain.Flows) > 0 && !b.settings.FlowKeys {
		return nil, status.Error(codes.FailedPrecondition, "flows need a cluster with the setting downlink_key: flow")
	}
	rules, err := apiconv.Decode(&b.decoder, plain)
	if err != nil {
		return nil, invalid(err)
	}
	return rules, nil
}

// record draws a TEID that falls in the session's own shard, so that the write
// is one log entry.
func (b *sessionBatch) record(j *job, rules *session.Session, slot uint8, drawTEID bool) (ribpartition.Record, error) {
	if drawTEID {
		home := ribpartition.ShardOf(j.id, b.shards)
		for j.drawnTEID == 0 || b.hasher.Sum(session.TunnelKey(j.drawnTEID)).Part(b.shards) != home {
			j.drawnTEID = uint32(b.throw(j))
		}
		rules.SetUplinkTEID(j.drawnTEID)
	}
	record, err := b.sessions.Encode(&b.compiler, j.id, slot, rules)
	if err != nil {
		return nil, invalid(err)
	}
	return record, nil
}

var errTryAgain = status.Error(codes.Aborted, "other writes kept getting in the way")

// conclude decodes the record again, since a batch's jobs share the memory of one set of rules.
func (b *sessionBatch) conclude(j *job, result ribpartition.Result, directory *sessions.Directory) (err error) {
	var rules *session.Session
	if j.next != nil {
		if rules, err = b.decoder.Decode(j.next.Body()); err != nil {
			return err
		}
	}
	switch {
	case result.Err != nil:
		return result.Err
	case result.Code == ribpartition.OK:
		if rules != nil {
			j.result.Session = directory.Present(j.id, result.Slot, rules)
		} else if j.write.GetUpdate() != nil {
			j.result.Session = &api.Session{Id: sessions.FormatID(j.id)} // changed, and deleted since
		}
		return nil
	case result.Code == ribpartition.NotFound && j.write.GetAdd() != nil: // it was a probe
		return sessions.ErrFull
	case result.Code == ribpartition.NotFound:
		return notFound(j.id)
	case result.Code == ribpartition.Changed && j.write.GetAdd().GetSession().GetId() != "":
		return status.Errorf(codes.AlreadyExists, "session %s exists", sessions.FormatID(j.id))
	case result.Code == ribpartition.Changed:
		return errTryAgain
	case result.Code != ribpartition.KeyTaken:
		return status.Errorf(codes.Internal, "the RIB refused session %s with code %d", sessions.FormatID(j.id), result.Code)
	}
	taken := "a key"
	if rules != nil {
		if matches, _ := rules.Compile(b.hasher); int(result.Key) < len(matches) {
			if matches[result.Key].Key == session.TunnelKey(j.drawnTEID) {
				return errTryAgain
			}
			taken = session.Describe(matches[result.Key].Key)
		}
	}
	return status.Errorf(codes.AlreadyExists, "%s belongs to session %s", taken, sessions.FormatID(result.Owner))
}
