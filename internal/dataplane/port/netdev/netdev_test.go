package netdev

import (
	"errors"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/testbed/testenv"
)

// makeVethPair gives the test a network namespace of its own, with the veth pair near-far.
func makeVethPair(t *testing.T) {
	t.Helper()
	testenv.NeedPrograms(t, "ip", "ethtool")
	runtime.LockOSThread() // never unlocked, so the namespace ends with the test
	if err := unix.Unshare(unix.CLONE_NEWNET); errors.Is(err, unix.EPERM) {
		testenv.Skip(t, "a network namespace needs root or a user namespace; run go test under scripts/as-root.sh")
	} else if err != nil {
		t.Fatal(err)
	}
	run(t, "ip link add near numrxqueues 4 numtxqueues 4 type veth peer name far")
}

// run runs a command line in the test's namespace, and returns its output.
func run(t *testing.T, line string) string {
	t.Helper()
	words := strings.Fields(line)
	output, err := exec.Command(words[0], words[1:]...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v: %s", line, err, output)
	}
	return string(output)
}

func TestDisableDoesWhatTheEthtoolCommandDoes(t *testing.T) {
	makeVethPair(t)
	// rx-gro-list must stay on: its name only begins like GRO's.
	const allOn = "ethtool -K near gro on rx-gro-list on tx on txvlan on rxvlan on"
	for _, offload := range []Offload{GRO, TxChecksum, TxVLAN, RxVLAN} {
		run(t, allOn)
		run(t, "ethtool -K near "+offload.String()+" off")
		want := run(t, "ethtool -k near")

		run(t, allOn)
		if !offload.IsOn("near") {
			t.Errorf("%v is off after ethtool turned it on", offload)
		}
		if err := Disable("near", offload); err != nil || offload.IsOn("near") {
			t.Errorf("%v is not off: %v", offload, err)
		}
		if got := run(t, "ethtool -k near"); got != want {
			t.Errorf("without %v, the features are:\n%s\nwant:\n%s", offload, got, want)
		}
	}
}

func TestAGroupIsOnWhileAnyOfItsFeaturesIs(t *testing.T) {
	makeVethPair(t)
	run(t, "ethtool -K near tx-checksum-ip-generic off tx-checksum-sctp on")
	if !TxChecksum.IsOn("near") {
		t.Error("tx is off, though the SCTP checksum is offloaded")
	}
}

func TestAbsentAndFixedOffloadsAreNoError(t *testing.T) {
	makeVethPair(t)
	if err := Disable("near", LRO); err != nil || LRO.IsOn("near") {
		t.Errorf("a veth has no LRO, but it is on or cannot be turned off: %v", err)
	}
	if err := Disable("lo", TxChecksum); err != nil || !TxChecksum.IsOn("lo") {
		t.Errorf("the loopback device has tx fixed on, but it is off or was refused: %v", err)
	}
}

func TestCheckQueues(t *testing.T) {
	makeVethPair(t)
	run(t, "ethtool -L near rx 2 tx 3")
	for _, c := range []struct {
		device  string
		workers int
		want    string // part of the error, or empty for none
	}{
		{"near", 2, ""},
		{"near", 1, "(2 in, 3 out)"},
		{"near", 3, "`ethtool -L near rx 3 tx 3`"},
		{"lo", 1, ""}, // the loopback device does not support channels
		{"lo", 2, "(1 in, 1 out)"},
	} {
		err := CheckQueues(c.device, c.workers)
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s with %d workers: got %v, want %q", c.device, c.workers, err, c.want)
		}
	}
}

func TestErrorsNameTheEthtoolCommand(t *testing.T) {
	makeVethPair(t)
	for want, err := range map[string]error{
		"ethtool -K missing gro off: no such device": Disable("missing", GRO),
		"ethtool -l missing: no such device":         CheckQueues("missing", 1),
	} {
		if err == nil || err.Error() != want {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
