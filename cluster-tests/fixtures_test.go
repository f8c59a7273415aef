package clustertests

import (
	"archive/zip"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/node"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// These tests open the files that each release wrote, and compare what today's code makes
// of them with what the release printed. testdata/releases/README.md describes the files.

// fixtureDir returns the directory of a released commit's fixtures.
func fixtureDir(commit string) string { return filepath.Join("testdata", "releases", commit[:7]) }

// forEachFixture runs a subtest for each path that matches a pattern in each release's directory.
func forEachFixture(t *testing.T, pattern string, test func(t *testing.T, path string)) {
	for commit := range strings.FieldsSeq(releaseScript(t, "list")) {
		paths, err := filepath.Glob(filepath.Join(fixtureDir(commit), pattern))
		check(t, err)
		if len(paths) == 0 {
			t.Errorf("%s has no %s; testdata/releases/README.md says how to record them", fixtureDir(commit), pattern)
		}
		for _, path := range paths {
			t.Run(commit[:7]+"/"+filepath.Base(path), func(t *testing.T) { test(t, path) })
		}
	}
}

// recordedCluster describes a released cluster just before its nodes were killed. It is stored as recorded.json.
type recordedCluster struct {
	Nodes int `json:"nodes"`
	// RecoveryStamp is the Recovery Time Stamp that the cluster gave the SMF, or 0 if there was no SMF.
	RecoveryStamp uint32 `json:"recovery_stamp"`
	// Printed has the output of `bricksctl -o json`, by the other arguments.
	Printed map[string]json.RawMessage `json:"printed"`
}

// readRecordedCluster reads the recorded.json in a cluster's fixture directory.
func readRecordedCluster(t *testing.T, dir string) (recorded recordedCluster) {
	content, err := os.ReadFile(filepath.Join(dir, "recorded.json"))
	check(t, err)
	check(t, json.Unmarshal(content, &recorded))
	return recorded
}

// printedAs decodes what the release's bricksctl printed for a command.
func printedAs[T any](t *testing.T, recorded recordedCluster, command string) (value T) {
	t.Helper()
	check(t, json.Unmarshal(recorded.Printed[command], &value))
	return value
}

// upEmptyCluster starts a cluster in this process, with the recorded one's size and settings.
func upEmptyCluster(t *testing.T, recorded recordedCluster) testCluster {
	return upCluster(t, lab.Options{Nodes: recorded.Nodes, Settings: printedAs[map[string]string](t, recorded, "settings")})
}

// expectIncluded requires got to have everything that want has. Both are decoded JSON or YAML.
// The objects in got may have more keys, since later versions may print more.
func expectIncluded(t *testing.T, path string, got, want any) {
	t.Helper()
	switch want := want.(type) {
	case map[string]any:
		got, _ := got.(map[string]any)
		for _, key := range slices.Sorted(maps.Keys(want)) {
			expectIncluded(t, path+"."+key, got[key], want[key])
		}
	case []any:
		got, _ := got.([]any)
		if len(got) != len(want) {
			t.Errorf("%s has %d elements, and the release printed %d", path, len(got), len(want))
			return
		}
		for i := range want {
			expectIncluded(t, fmt.Sprintf("%s[%d]", path, i), got[i], want[i])
		}
	default:
		if got != want {
			t.Errorf("%s is %#v, and the release printed %#v", path, got, want)
		}
	}
}

// expectPrinted requires a command to print all that it printed in the release.
func expectPrinted(c testCluster, recorded recordedCluster, command string) {
	c.t.Helper()
	got := decode[any](c.bricksctl(strings.Fields(command + " -o json")...))
	expectIncluded(c.t, command, got, printedAs[any](c.t, recorded, command))
}

// unpackDataDirs returns a new directory with the recorded data directories, each named after its node.
func unpackDataDirs(t *testing.T, dir string) string {
	archive, err := zip.OpenReader(filepath.Join(dir, "data.zip"))
	check(t, err)
	defer archive.Close()
	unpacked := t.TempDir()
	check(t, os.CopyFS(unpacked, archive))
	return unpacked
}

func TestReleasedDataDirectoriesOpenWhole(t *testing.T) {
	forEachFixture(t, "cluster-*", func(t *testing.T, dir string) {
		recorded, data := readRecordedCluster(t, dir), unpackDataDirs(t, dir)
		// This cluster only provides the machines, so its settings are ones that start quickly on a busy
		// machine. They differ from the recorded ones, which can therefore come only from the data.
		c := upCluster(t, lab.Options{
			Nodes: recorded.Nodes, Settings: map[string]string{"shards": "1", "heartbeat.interval": "15ms", "heartbeat.timeout": "900ms"},
		})
		for _, name := range c.Nodes() {
			check(t, c.Kill(name))
		}
		for _, name := range c.Nodes() {
			check(t, os.RemoveAll(c.DataDir(name)))
			check(t, os.Rename(filepath.Join(data, name), c.DataDir(name)))
			check(t, c.Launch(name))
		}
		await(t, c.Client, fullyRecovered)
		for _, command := range slices.Sorted(maps.Keys(recorded.Printed)) {
			expectPrinted(c, recorded, command)
		}
		c.verify()
		if !t.Failed() {
			useRecordedSessions(c, recorded)
		}
	})
}

// recordedSMF returns the options of the SMF that made the recorded PFCP sessions. With
// another start time, the cluster would take the SMF to have restarted, and delete its sessions.
func recordedSMF() smf.Options {
	return smf.Options{NodeID: "smf.invalid", Started: time.Date(2025, time.January, 1, 0, 0, 0, 0, time.UTC)}
}

// useRecordedSessions sends packets through each recorded session that has IPv4 inside and
// outside its tunnel. It also modifies and deletes the PFCP sessions, under the recorded association.
func useRecordedSessions(c testCluster, recorded recordedCluster) {
	t := c.t
	driver, err := c.OpenWire()
	check(t, err)
	defer driver.Close()
	g := &gateway{testCluster: c, wire: driver.Queue(0), testSMF: openSMF(t, c, netip.AddrPortFrom(lab.SMF, smf.Port), recordedSMF())}
	if recorded.RecoveryStamp != 0 {
		stamp, err := g.smf.Heartbeat(bounded(t))
		check(t, err)
		if stamp != recorded.RecoveryStamp {
			t.Errorf("the Recovery Time Stamp changed from %d to %d", recorded.RecoveryStamp, stamp)
		}
	}
	for _, listed := range printedAs[[]*api.Session](t, recorded, "session list") {
		ue, err := netip.ParseAddr(listed.Ue[0])
		if err != nil || listed.Ran != "" && listed.Ran != station.String() {
			continue // the test's packets are IPv4 only
		}
		s := &smf.Session{
			IPv4: ue, Downlink: smf.TunnelAt(station, listed.DownlinkTeid), Uplink: smf.TunnelAt(lab.GTPU[0], listed.UplinkTeid),
		}
		if listed.Pfcp == nil {
			g.pingPong(s, 1)
		} else {
			resumePFCPSession(g, s, printedAs[*api.Session](t, recorded, "session get "+listed.Id))
		}
	}
}

// resumePFCPSession gives a recorded session a new tunnel, sends a packet each way, and
// deletes the session. URR 1's last report must continue from the recorded state.
func resumePFCPSession(g *gateway, s *smf.Session, recorded *api.Session) {
	t := g.t
	var err error
	s.GatewaySEID, err = strconv.ParseUint(recorded.Id, 16, 64)
	check(t, err)
	s.SEID, err = strconv.ParseUint(recorded.Pfcp.PeerSeid, 16, 64)
	check(t, err)
	g.must(g.smf.Activate(bounded(t), s, smf.TunnelAt(otherStation, 0x7000)))
	g.pingPong(s, 1)

	urr := recorded.Pfcp.Urrs[0]
	uplink, downlink := urr.Unreported.GetUplinkBytes()+packetSize, urr.Unreported.GetDownlinkBytes()+packetSize
	want := smf.Volume{Total: uplink + downlink, Uplink: uplink, Downlink: downlink}
	reports := g.must(g.smf.Delete(bounded(t), s)).Usage()
	if !slices.ContainsFunc(reports, func(r smf.Usage) bool { return r.URR == urr.Id && r.Sequence == urr.Reports && r.Bytes == want }) {
		t.Errorf("%v: the last reports are %+v, want number %d with %+v", s.IPv4, reports, urr.Reports, want)
	}
}

func TestReleasedBackupsRestoreWhole(t *testing.T) {
	forEachFixture(t, "cluster-*", func(t *testing.T, dir string) {
		expectRestored(t, readRecordedCluster(t, dir), filepath.Join(dir, "backup.jsonl"))
	})
}

func TestReleasedDataDirectoriesCanBeSalvaged(t *testing.T) {
	forEachFixture(t, "cluster-*", func(t *testing.T, dir string) {
		dataDirs, err := filepath.Glob(filepath.Join(unpackDataDirs(t, dir), "*"))
		check(t, err)
		backup := filepath.Join(t.TempDir(), "backup")
		_, err = node.Salvage(backup, dataDirs, func(err error) { t.Error(err) })
		check(t, err)
		expectRestored(t, readRecordedCluster(t, dir), backup)
	})
}

// expectRestored restores a backup into a new cluster, which must then have the recorded API sessions and services.
func expectRestored(t *testing.T, recorded recordedCluster, backup string) {
	c := upEmptyCluster(t, recorded)
	c.bricksctl("restore", backup).ok()
	expectExported(c, recorded, func(session map[string]any) {
		// The new cluster places the sessions anew, unless they are pinned to a node.
		if session["pinned"] != true || session["region"] != "" {
			delete(session, "home")
			delete(session, "node")
		}
	})
	awaitHealthChecks(t, c.Client)
	services := printedAs[[]any](t, recorded, "service list")
	for _, service := range services {
		delete(service.(map[string]any), "revision") // the new cluster counts the changes anew
	}
	expectIncluded(t, "service list", decode[any](c.bricksctl("service", "list", "-o", "json")), services)
}

// awaitHealthChecks waits until every back end that is checked is unhealthy. Nothing answers
// the checks in these clusters, so the services do not change after that.
func awaitHealthChecks(t *testing.T, cluster *client.Client) {
	ctx := bounded(t)
	await(t, cluster, func(*api.Status) bool {
		listed, err := cluster.ListServices(ctx, &api.ListServicesRequest{})
		return err == nil && !slices.ContainsFunc(listed.Services, func(s *api.Service) bool {
			return s.GetCheckPort() != 0 && slices.ContainsFunc(s.Backends, (*api.Backend).GetHealthy)
		})
	})
}

func TestReleasedCSVExportsImportWhole(t *testing.T) {
	forEachFixture(t, "cluster-*", func(t *testing.T, dir string) {
		recorded := readRecordedCluster(t, dir)
		c := upEmptyCluster(t, recorded)
		c.bricksctl("session", "import", filepath.Join(dir, "sessions.csv")).ok()
		expectExported(c, recorded, func(session map[string]any) {
			// An import draws new IDs, and pins each session to the node that its row names.
			delete(session, "id")
			delete(session, "pinned")
		})
		exported, err := os.ReadFile(filepath.Join(dir, "sessions.csv"))
		check(t, err)
		// New columns may follow the released ones.
		want, _, _ := strings.Cut(string(exported), "\n")
		got, _, _ := strings.Cut(c.bricksctl("session", "export").ok().stdout, "\n")
		if !strings.HasPrefix(got+",", want+",") {
			t.Errorf("an export has the columns %s, and the release wrote %s", got, want)
		}
	})
}

// expectExported compares a new cluster's API sessions with the recorded ones.
// dropUnkept deletes from a recorded session the keys that need not have been kept.
func expectExported(c testCluster, recorded recordedCluster, dropUnkept func(session map[string]any)) {
	c.t.Helper()
	want := printedAs[[]any](c.t, recorded, "session export")
	for _, session := range want {
		delete(session.(map[string]any), "standby")
		dropUnkept(session.(map[string]any))
	}
	expectIncluded(c.t, "session export", decode[any](c.bricksctl("session", "export", "-o", "json")), want)
}

func TestReleasedConfigurationsMeanTheSame(t *testing.T) {
	forEachFixture(t, "config/*.yaml", func(t *testing.T, path string) {
		loaded, err := config.Load(path)
		check(t, err)
		printed, err := yaml.Marshal(loaded) // as `bricks-node config` does
		check(t, err)
		recorded, err := os.ReadFile(path + ".printed")
		check(t, err)
		var got, want any
		check(t, yaml.Unmarshal(printed, &got))
		check(t, yaml.Unmarshal(recorded, &want))
		expectIncluded(t, "config", got, want)
	})
}
