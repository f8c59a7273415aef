package clustertests

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/node"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// shown is a session as bricksctl prints it in JSON.
type shown struct {
	ID           string   `json:"id"`
	UE           []string `json:"ue"`
	Node         string   `json:"node"`
	Standby      string   `json:"standby"`
	RAN          string   `json:"ran"`
	UplinkTEID   uint32   `json:"uplink_teid"`
	DownlinkTEID uint32   `json:"downlink_teid"`
}

// add runs `bricksctl session add` for a UE address, with further arguments.
func (c testCluster) add(ue string, more ...string) outcome {
	return c.bricksctl(
		append([]string{"session", "add", "-o", "json", "--ue", ue, "--ran", "198.18.1.2", "--downlink-teid", "0x10"}, more...)...)
}

// stored returns every session by ID, without where it is handled.
func stored(t *testing.T, cluster *client.Client) map[string]*api.Session {
	sessions := map[string]*api.Session{}
	check(t, cluster.EachSession(bounded(t), "", func(s *api.Session) error {
		s.Home, s.Node, s.Standby, s.Pinned = "", "", "", nil
		sessions[s.Id] = s
		return nil
	}))
	return sessions
}

func expectSame(t *testing.T, got, want map[string]*api.Session) {
	t.Helper()
	if len(want) == 0 || !maps.EqualFunc(got, want, func(a, b *api.Session) bool { return proto.Equal(a, b) }) {
		t.Fatalf("the %d sessions are not the %d that there were", len(got), len(want))
	}
}

// steady has settings that keep a slow machine from causing a failover, which would change a session's node.
var steady = map[string]string{"heartbeat.timeout": "1s", "heartbeat.interval": "20ms"}

func TestSessionsThroughBricksctl(t *testing.T) {
	c := upCluster(t, lab.Options{Settings: steady})
	first := decode[shown](c.add("100.64.0.5", "--ue", "2001:db8:100:5::/64", "--node", "n2", "--uplink-teid", "7"))
	want := shown{
		ID: first.ID, UE: []string{"100.64.0.5", "2001:db8:100:5::/64"}, Node: "n2", Standby: "n4",
		RAN: "198.18.1.2", UplinkTEID: 7, DownlinkTEID: 16,
	}
	if fmt.Sprint(first) != fmt.Sprint(want) {
		t.Errorf("got %+v, want %+v", first, want)
	}
	c.add("100.64.0.5").fails("address 100.64.0.5 belongs to session " + first.ID)
	c.add("100.64.0.6", "--ue", "2001:db8:100:5::9").fails("prefix 2001:db8:100:5::/64 belongs to session " + first.ID)
	c.add("100.64.0.6", "--uplink-teid", "7").fails("uplink TEID 7 belongs to session " + first.ID)
	c.add("100.64.0.6", "--node", "n9").fails(`there is no node "n9"; there are n1, n2, n3, n4`)
	c.add("100.64.0.6", "--region", "north").fails(`no node is in region "north"`)
	c.add("100.64.0.6", "--flow", "udp/192.0.2.1:53/4000").fails("downlink_key: flow")
	c.add("100.64.0.6", "--qfi", "64").fails("qfi 64 is above 63")

	if s := decode[shown](c.add("100.64.0.6", "--region", "west")); s.Node != "n4" || s.UplinkTEID == 0 {
		t.Errorf("the least loaded node of the west is n4: %+v", s)
	}
	nodes := []string{decode[shown](c.add("100.64.0.7")).Node, decode[shown](c.add("100.64.0.8")).Node}
	slices.Sort(nodes)
	if !slices.Equal(nodes, []string{"n1", "n3"}) {
		t.Errorf("the least loaded nodes are n1 and n3, not %v", nodes)
	}

	c.bricksctl("session", "update", first.ID, "--ran", "198.18.1.3", "--downlink-teid", "17").ok()
	c.bricksctl("session", "move", "2001:db8:100:5::77", "--node", "n1").ok()
	s := decode[shown](c.bricksctl("session", "get", "100.64.0.5", "-o", "json"))
	if s.ID != first.ID || s.Node != "n1" || s.RAN != "198.18.1.3" || s.DownlinkTEID != 17 || s.UplinkTEID != 7 {
		t.Errorf("after a handover and a move: %+v", s)
	}
	c.verify()
	c.bricksctl("session", "delete", first.ID).ok()
	c.bricksctl("session", "get", first.ID).fails("there is no session " + first.ID)
	c.bricksctl("session", "delete", "nonsense").fails("not a session ID")
	c.add("100.64.0.5", "--uplink-teid", "7").ok()
	if list := decode[[]shown](c.bricksctl("session", "list", "-o", "json")); len(list) != 4 || list[0].UE[0] != "100.64.0.5" {
		t.Errorf("%+v", list)
	}
	c.bricksctl("settings", "set", "shards=4").fails("shards is fixed")
	if got := decode[map[string]string](c.bricksctl("settings", "set", "oversize=icmp", "-o", "json")); got["oversize"] != "icmp" {
		t.Errorf("%v", got)
	}
}

func TestImportIsAllOrNothingAndExportComesBack(t *testing.T) {
	c := upCluster(t, lab.Options{Settings: steady})
	file, err := os.ReadFile("../examples/sessions.csv")
	check(t, err)
	c.pipe(string(file)+"100.64.1.9,198.18.1.2,9,n9\n", "session", "import", "-").fails("line 5: there is no node")
	if left := stored(t, c.Client); len(left) > 0 {
		t.Fatalf("a failed import left %v", left)
	}
	c.pipe(string(file), "session", "import", "-").ok()
	exported := c.bricksctl("session", "export").ok().stdout
	for id := range stored(t, c.Client) {
		c.bricksctl("session", "delete", id).ok()
	}
	c.pipe(exported, "session", "import", "-").ok()
	if again := c.bricksctl("session", "export").ok().stdout; again != exported || strings.Count(again, "\n") != 4 {
		t.Errorf("%s came back as\n%s", exported, again)
	}
}

func TestARetryOnAnotherNodeGetsTheFirstAnswer(t *testing.T) {
	c := upCluster(t, lab.Options{Settings: steady})
	request := &api.AddSessionRequest{
		RequestId: "once",
		Session:   &api.Session{Ue: []string{"100.64.0.5", "2001:db8:100::1"}, Ran: "198.18.1.2", DownlinkTeid: 1},
	}
	var first *api.Session
	for _, name := range c.Nodes() {
		one, err := client.New([]string{lab.APIAddress(name)}, c.Dial)
		check(t, err)
		defer one.Close()
		answer, err := one.AddSession(bounded(t), request)
		check(t, err)
		if first == nil {
			first = answer
			c.bricksctl("session", "delete", first.Id).ok()
		}
		if !proto.Equal(answer, first) {
			t.Errorf("%s answers %v, not %v", name, answer, first)
		}
	}
	if left := stored(t, c.Client); len(left) > 0 {
		t.Errorf("a retry brought back %v", left)
	}
	_, err := c.Batch(bounded(t), &api.BatchRequest{Writes: make([]*api.Write, api.MaxBatch+1)})
	if status.Code(err) != codes.InvalidArgument {
		t.Errorf("an oversize batch: %v", err)
	}
}

func TestOneNodeIsACluster(t *testing.T) {
	c := upCluster(t, lab.Options{Nodes: 1})
	load, err := sim.NewLoad(bounded(t), c.Cluster, sim.Options{Sessions: 50, Size: "imix", Family: "mixed"})
	check(t, err)
	check(t, c.Kill("n1"))
	check(t, c.Start(bounded(t), "n1"))
	if tally := load.Sweep(bounded(t)); !tally.Clean() {
		t.Errorf("%+v", tally)
	}
	// The client may still be backing off from the restart.
	await(t, c.Client, func(s *api.Status) bool { return s.Healthy && s.Nodes[0].PacketsByHops[0] == 100 })
	got, err := c.GetSession(bounded(t), &api.GetSessionRequest{By: &api.GetSessionRequest_Id{Id: load.IDs()[0]}})
	check(t, err)
	if got.Usage.UplinkPackets != 1 || got.Usage.DownlinkBytes < 64 {
		t.Errorf("usage: %v", got.Usage)
	}
	check(t, load.Close(false))
	c.bricksctl("node", "drain", "n1").fails("no other node could take the work")

	watch, err := grpc_health_v1.NewHealthClient(c.Client).Watch(bounded(t), &grpc_health_v1.HealthCheckRequest{})
	for state := new(grpc_health_v1.HealthCheckResponse); err == nil && state.Status != grpc_health_v1.HealthCheckResponse_SERVING; {
		state, err = watch.Recv()
	}
	check(t, err)
	reflection, err := grpc_reflection_v1.NewServerReflectionClient(c.Client).ServerReflectionInfo(bounded(t))
	check(t, err)
	check(
		t,
		reflection.Send(
			&grpc_reflection_v1.ServerReflectionRequest{MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_ListServices{}},
		),
	)
	if services, err := reflection.Recv(); err != nil || !strings.Contains(services.String(), "bricks.v1.Sessions") {
		t.Errorf("reflection: %v, %v", services, err)
	}
}

func TestBackupOntoAClusterOfAnotherSize(t *testing.T) {
	from, path := upCluster(t, lab.Options{}), filepath.Join(t.TempDir(), "backup")
	from.bricksctl("session", "import", "../examples/sessions.csv").ok()
	from.add("100.64.0.5", "--node", "n4").ok()
	services := from.bricksctl("service", "set", "198.18.3.1", "--backend", "198.18.2.2=3,198.18.2.3=0", "--idle-timeout", "1h").ok().stdout
	from.bricksctl("backup", path).ok()
	want := stored(t, from.Client)
	check(t, from.Down())

	to := upCluster(t, lab.Options{Nodes: 2, Settings: map[string]string{"shards": "3"}})
	content, err := os.ReadFile(path)
	check(t, err)
	to.pipe(strings.Replace(string(content), "100.64.0.5", "100.64.0.6", 1), "restore", "-").fails("fails its checksum")
	for _, expected := range []string{"restored 4 sessions; 0 were", "restored 0 sessions; 4 were"} {
		if got := to.bricksctl("restore", path).ok().stdout; !strings.Contains(got, expected) {
			t.Errorf("got %q, want %q", got, expected)
		}
	}
	expectSame(t, stored(t, to.Client), want)
	mustContain(t, to.bricksctl("service", "list").ok().stdout, services, "draining")
	to.verify()
}

func TestARefusedServiceHoldsUpNoRestore(t *testing.T) {
	from := upCluster(t, lab.Options{Nodes: 1})
	from.add("100.64.0.5").ok()
	for _, address := range []string{"198.18.3.1", "198.18.3.2"} {
		from.bricksctl("service", "set", address, "--backend", "198.18.2.2").ok()
	}
	to := upCluster(t, lab.Options{Nodes: 1, Settings: map[string]string{"downlink_key": "flow"}})
	restore := to.pipe(from.bricksctl("backup", "-").ok().stdout, "restore", "-")
	restore.fails("service 198.18.3.1: services need the setting downlink_key")
	restore.fails("service 198.18.3.2: services need the setting downlink_key")
	expectSame(t, stored(t, to.Client), stored(t, from.Client))
}

func TestFilesNameASessionsHomeNodeEvenWhileItIsDrained(t *testing.T) {
	options := lab.Options{Nodes: 2, Settings: steady}
	from, saved, salvaged := upCluster(t, options), filepath.Join(t.TempDir(), "saved"), filepath.Join(t.TempDir(), "salvaged")
	from.add("100.64.0.5", "--node", "n1").ok()
	from.bricksctl("node", "drain", "n1").ok()
	exported := from.bricksctl("session", "export").ok().stdout
	from.bricksctl("backup", saved).ok()
	check(t, from.Kill("n1"))
	check(t, from.Kill("n2"))
	_, err := node.Salvage(salvaged, []string{from.DataDir("n1"), from.DataDir("n2")}, func(err error) { t.Error(err) })
	check(t, err)

	to := upCluster(t, options)
	for _, command := range [][]string{{"session", "import", "-"}, {"restore", saved}, {"restore", salvaged}} {
		to.pipe(exported, command...).ok()
		s := decode[shown](to.bricksctl("session", "get", "100.64.0.5", "-o", "json"))
		if s.Node != "n1" {
			t.Errorf("%v put the session on %s", command, s.Node)
		}
		to.bricksctl("session", "delete", s.ID).ok()
	}
}

func TestRecoveryFromALostQuorum(t *testing.T) {
	c := upCluster(t, lab.Options{})
	load, err := sim.NewLoad(bounded(t), c.Cluster, sim.Options{Sessions: 80, Size: "64", Family: "mixed"})
	check(t, err)
	want := stored(t, c.Client)
	await(t, c.Client, (*api.Status).GetHealthy)
	// These two are not each other's standby, so every session still has a node.
	check(t, c.Kill("n3"))
	check(t, c.Kill("n4"))

	await(t, c.Client, func(s *api.Status) bool { return len(s.Node("n1").StandsInFor) == 2 })
	if tally := load.Sweep(bounded(t)); !tally.Clean() {
		t.Errorf("without a quorum, forwarding should go on: %+v", tally)
	}
	check(t, load.Close(false))
	c.bricksctl("status").fails("n3 is down")
	ctx, cancel := context.WithTimeout(bounded(t), 12*time.Second)
	defer cancel()
	response, err := c.Batch(ctx, &api.BatchRequest{Writes: []*api.Write{client.Delete("0000000000000001")}})
	check(t, err)
	if codes.Code(response.Results[0].Code) != codes.Unavailable || !strings.Contains(response.Results[0].Error, "safe to retry") {
		t.Errorf("a write without a quorum: %v", response)
	}

	check(t, c.Kill("n1"))
	check(t, c.Kill("n2"))
	path, warn := filepath.Join(t.TempDir(), "backup"), func(err error) { t.Error(err) }
	_, err = node.Salvage(path, []string{c.DataDir("n1")}, warn)
	if err == nil || !strings.Contains(err.Error(), "lacks the sessions of shards") {
		t.Errorf("from one node alone: %v", err)
	}
	_, err = node.Salvage(path, []string{c.DataDir("n1"), c.DataDir("n2")}, warn)
	check(t, err)
	fresh := upCluster(t, lab.Options{Nodes: 3})
	fresh.bricksctl("restore", path).ok()
	expectSame(t, stored(t, fresh.Client), want)
}
