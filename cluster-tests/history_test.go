package clustertests

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/testbed/lab"
)

var (
	seeds     = flag.Uint64("seeds", 4, "how many histories to check")
	firstSeed = flag.Uint64("first-seed", 1, "the seed of the first")
)

// Clients fight over a few keys, which fall in different shards: IPv4 addresses,
// then IPv6 prefixes, then uplink TEIDs.
const addresses4, addresses6, teids = 3, 2, 3

// keySet has a bit for each of those keys.
type keySet uint8

// session returns a session with these keys. The value, which tells one write from another, is its downlink TEID.
func (k keySet) session(value uint32) *api.Session {
	s := &api.Session{Ran: "198.18.1.2", DownlinkTeid: value}
	for key := range addresses4 + addresses6 + teids {
		switch {
		case k>>key&1 == 0: // the key is not in the set
		case key < addresses4:
			s.Ue = append(s.Ue, fmt.Sprint("100.64.0.", key+1))
		case key < addresses4+addresses6:
			s.Ue = append(s.Ue, fmt.Sprintf("2001:db8:100:%d::/64", key))
		default:
			s.UplinkTeid = uint32(key)
		}
	}
	return s
}

func randomKeys(random *rand.Rand) keySet {
	keys := keySet(1) << random.IntN(addresses4)
	if random.IntN(2) == 0 {
		keys |= 1 << (addresses4 + random.IntN(addresses6))
	}
	if random.IntN(2) == 0 {
		keys |= 1 << (addresses4 + addresses6 + random.IntN(teids))
	}
	return keys
}

// request is the input of one API call in a history.
type request struct {
	op    string // add, update, move, delete, get or find
	id    string
	keys  keySet
	value uint32
}

// response is the outcome of one API call in a history.
type response struct {
	code  codes.Code
	id    string
	value uint32
}

// modelState is the state of the model: for each key, the session that has it and that session's value.
type modelState [addresses4 + addresses6 + teids]response

// where returns the session of a key that matches, or NotFound.
func (h modelState) where(match func(key int, holder response) bool) (found response) {
	found.code = codes.NotFound
	for key, holder := range h {
		if holder.id != "" && match(key, holder) {
			found = holder
		}
	}
	return found
}

// with returns the state in which a session has exactly these keys. An empty set deletes the session.
func (h modelState) with(id string, keys keySet, value uint32) modelState {
	for key := range h {
		if keys>>key&1 != 0 {
			h[key] = response{id: id, value: value}
		} else if h[key].id == id {
			h[key] = response{}
		}
	}
	return h
}

// model says what a single, sequential server would answer. A history is linearizable if it fits the model.
var model = porcupine.Model{
	Init: func() any { return modelState{} },
	Step: func(state, input, output any) (bool, any) {
		h, in, out := state.(modelState), input.(request), output.(response)
		own := h.where(func(_ int, holder response) bool { return holder.id == in.id })
		rival := h.where(func(key int, holder response) bool { return in.keys>>key&1 != 0 && holder.id != in.id })
		switch {
		case in.op == "find":
			return out == rival, h
		case in.op == "get":
			return out == own, h
		case in.op != "add" && own.code == codes.NotFound:
			return out.code == codes.NotFound, h
		case in.op == "move":
			return out.code == codes.OK, h
		case rival.code == codes.OK:
			return out.code == codes.AlreadyExists, h
		default:
			return out.code == codes.OK, h.with(cmp.Or(in.id, out.id), in.keys, in.value)
		}
	},
}

// recorder makes API calls, retries each until it has a definite answer, and records them as a history.
type recorder struct {
	epoch   time.Time     // the history's time 0
	values  atomic.Uint32 // the latest value written
	mutex   sync.Mutex    // guards history and ids
	history []porcupine.Operation
	ids     []string // the latest few session IDs seen
	// repeatWrites plants a fault: now and then a write is made twice, as if an
	// answer was lost and the cluster did not recognise the retry.
	repeatWrites bool
}

func (h *recorder) choose(random *rand.Rand) request {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	op := []string{"add", "add", "add", "update", "move", "delete", "delete", "get", "find"}[random.IntN(9)]
	if len(h.ids) == 0 || op == "add" {
		return request{op: "add", keys: randomKeys(random), value: h.values.Add(1)}
	}
	in := request{op: op, id: h.ids[random.IntN(len(h.ids))]}
	switch op {
	case "find":
		in.id, in.keys = "", 1<<random.IntN(addresses4+addresses6)
	case "update":
		in.keys, in.value = randomKeys(random), h.values.Add(1)
	}
	return in
}

func call(ctx context.Context, cluster *client.Client, in request, requestID, node string) (*api.Session, error) {
	s := in.keys.session(in.value)
	s.Id = in.id
	switch in.op {
	case "add":
		return cluster.AddSession(ctx, &api.AddSessionRequest{RequestId: requestID, Session: s})
	case "update":
		return cluster.UpdateSession(
			ctx,
			&api.UpdateSessionRequest{
				RequestId:  requestID,
				Session:    s,
				UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"ue", "uplink_teid", "downlink_teid"}},
			},
		)
	case "move":
		s.Node = node
		return cluster.UpdateSession(
			ctx,
			&api.UpdateSessionRequest{RequestId: requestID, Session: s, UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"node"}}},
		)
	case "delete":
		_, err := cluster.DeleteSession(ctx, &api.DeleteSessionRequest{RequestId: requestID, Id: in.id})
		return nil, err
	case "get":
		return cluster.GetSession(ctx, &api.GetSessionRequest{By: &api.GetSessionRequest_Id{Id: in.id}})
	default:
		return cluster.GetSession(ctx, &api.GetSessionRequest{By: &api.GetSessionRequest_Ue{Ue: s.Ue[0]}})
	}
}

func (h *recorder) makeCall(ctx context.Context, cluster *client.Client, random *rand.Rand) error {
	in, requestID, node, begun := h.choose(random), client.RequestID(), lab.NodeName(1+random.IntN(4)), time.Since(h.epoch)
	if h.repeatWrites && random.IntN(4) == 0 {
		_, _ = call(ctx, cluster, in, client.RequestID(), node)
	}
	s, err := call(ctx, cluster, in, requestID, node)
	for status.Code(err) == codes.Unavailable && ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
		s, err = call(ctx, cluster, in, requestID, node)
	}
	out := response{status.Code(err), s.GetId(), s.GetDownlinkTeid()}
	if !slices.Contains([]codes.Code{codes.OK, codes.NotFound, codes.AlreadyExists}, out.code) {
		return fmt.Errorf("%+v: %w", in, err)
	}
	h.mutex.Lock()
	defer h.mutex.Unlock()
	h.history = append(h.history, porcupine.Operation{Input: in, Output: out, Call: int64(begun), Return: int64(time.Since(h.epoch))})
	if out.id != "" && !slices.Contains(h.ids, out.id) {
		h.ids = append(h.ids[max(0, len(h.ids)-3):], out.id)
	}
	return nil
}

// injectFaults isolates, partitions or kills nodes, three times over, each time while calls are getting
// through, and mends each fault. Its pauses only let the faults last; nothing depends on their length.
func injectFaults(t *testing.T, c testCluster, random *rand.Rand, calls *atomic.Int32) {
	for range 3 {
		nodes := c.Nodes()
		random.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
		victims, lasting := nodes[:1+random.IntN(4)/3*(1+random.IntN(3))], time.Duration(random.IntN(900))*time.Millisecond
		if random.IntN(12) == 0 {
			lasting += 2 * time.Second // long enough for the leaders to go on without the victims
		}
		for due := calls.Load() + 20 + random.Int32N(20); calls.Load() < due && !t.Failed(); {
			time.Sleep(time.Millisecond)
		}
		switch random.IntN(4) {
		case 0:
			check(t, c.Isolate(victims[0]))
			time.Sleep(lasting)
			check(t, c.Heal(victims[0]))
		case 1:
			c.Partition(nodes[:1+random.IntN(2)]...)
			time.Sleep(lasting)
			c.Partition()
		default:
			for _, name := range victims {
				check(t, c.Kill(name))
			}
			time.Sleep(lasting)
			for _, name := range victims {
				check(t, c.Launch(name))
			}
		}
	}
}

// checkHistory records concurrent clients' calls, and checks them against the model. The cluster
// suffers faults meanwhile, unless the clients plant their own fault by repeating writes.
func checkHistory(t *testing.T, seed uint64, repeatWrites bool) porcupine.CheckResult {
	const clients, minCalls = 4, 140
	c := upCluster(
		t,
		lab.Options{
			Settings: map[string]string{"shards": "4", "repair_after": "1h", "heartbeat.interval": "20ms", "heartbeat.timeout": "100ms"},
		},
	)
	h, ctx := &recorder{epoch: time.Now(), repeatWrites: repeatWrites}, bounded(t)
	var mended atomic.Bool
	var calls atomic.Int32
	var callers sync.WaitGroup
	for i := range uint64(clients) {
		// Each client begins at a different node.
		servers := lab.Servers(c.Nodes())
		cluster, err := client.New(slices.Concat(servers[i:], servers[:i]), c.Dial)
		check(t, err)
		cluster.AttemptTimeout = time.Second
		callers.Go(func() {
			defer cluster.Close()
			for random := rand.New(rand.NewPCG(seed, i)); calls.Add(1) < minCalls || !mended.Load(); {
				if err := h.makeCall(ctx, cluster, random); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	func() {
		defer callers.Wait()
		defer mended.Store(true)
		if !repeatWrites {
			injectFaults(t, c, rand.New(rand.NewPCG(seed, clients)), &calls)
		}
	}()
	c.verify()
	t.Logf("%d calls", len(h.history))
	return porcupine.CheckOperationsTimeout(model, h.history, patience)
}

func TestHistoriesAreLinearizable(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			if result := checkHistory(t, seed, false); result != porcupine.Ok {
				t.Fatalf("the history is %s", result)
			}
		})
	}
}

func TestAPlantedFaultIsFound(t *testing.T) {
	if result := checkHistory(t, 1, true); result != porcupine.Illegal {
		t.Fatalf("the history is %s", result)
	}
}
