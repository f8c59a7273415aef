package config

import (
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// example returns the text of the example configuration, which the tests vary.
func example(t testing.TB) string {
	content, err := os.ReadFile("../../../examples/node.yaml")
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// load writes text to a file, and loads that.
func load(t *testing.T, text string) (*Node, error) {
	path := filepath.Join(t.TempDir(), "node.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestSpellingsOfTheSameConfiguration(t *testing.T) {
	text := example(t)
	want, err := load(t, text)
	if err != nil || want.Cluster["gtpu_addresses"] != "198.18.0.1,2001:db8::1" || want.PeerAddress() != "198.19.0.11:7401" ||
		want.Links.Core.MTU != 1500 {
		t.Fatalf("%+v, %v", want, err)
	}
	for _, variant := range []string{
		"\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"),
		strings.Replace(text, "data_dir", "Data-Dir", 1),
		strings.NewReplacer("data_dir", "DataDir", "links", "LINKS", "gtpu_addresses", "GTPU Addresses").Replace(text),
		strings.ReplaceAll(text, "  ", "\t"),
		strings.NewReplacer("  ", "\u00a0\u00a0", ": ", ":\u00a0", "- ", "-\u00a0", "east", "east\u200b\u00a0# note").Replace(text),
		"---\n\t\n\t# note\n" + strings.Replace(text, "members:", "members:\n  -", 1) + "---\n",
		strings.Replace(text, "[198.18.30.11/24]", "198.18.30.11/24", 1),
		text + "  gpt: {engine: SetSep}\n  heartbeat.interval: 5ms\n",
	} {
		if got, err := load(t, variant); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%v from:\n%s", err, variant)
		}
	}
}

func TestMistakesNameTheFieldAndTheFix(t *testing.T) {
	for _, c := range []struct{ from, to, want string }{
		{"workers: 1", "wokers: 1", `line 17: the file: there is no field "wokers"; there are version,`},
		{"workers: 1", "workers: two", `line 17: workers: "two" is not a whole number`},
		{"workers: 1", "workers: 2\ncpus: [1]", "cpus: list one CPU number for each of the 2 workers"},
		{"workers: 1", "log_level: disabled", "log_level: choose one of debug, info, warn, error"},
		{"workers: 1", "log_level: 42", "log_level: choose one of debug, info, warn, error"},
		{"workers: 1", "name: n2", "name: it is given twice"},
		{"name: n1\n", "name: n9\n", `members: list this node, "n9", with its address`},
		{"driver: afpacket", "driver: xdp", `driver: "xdp" is none of afpacket, afxdp, dpdk`},
		{"mtu: 1600", "mtu: 1500", "links.interconnect.mtu: make it at least 1600"},
		{"198.18.10.11/24", "198.18.10.11", `links.access: addresses: "198.18.10.11" is not an address and a prefix length`},
		{"198.18.20.1,", "198.18.21.1,", "links.core: gateways: 198.18.21.1 is no other station in 198.18.20.11/24"},
		{"device: eth2", "device: eth1", "links.core.device: give each link a device of its own"},
		{"198.19.0.12:7401", "n2.example", `members[1]: the address "n2.example" of n2 must be an IP address and a port`},
		{"[198.18.0.1, 2001:db8::1]", "", "gtpu_addresses is \"\": give the address that base stations send to"},
		{"protected:", "downlink_key: tuple\n  protected:", `downlink_key is "tuple": choose one of flow, ue`},
		{"protected:", "protect:", `there is no setting "protect"`},
		{"version: 1", "version: 2", "version: this build reads version 1"},
		{"mtu: 1600", "mtu: 01600", "links.interconnect.mtu: YAML takes 01600 for octal"},
		{"protected:", "shards: 010\n  protected:", "cluster.shards: YAML takes 010 for octal"},
		{"workers: 1", "DataDir: /srv", "it is given twice"},
		{"region: east", "region: “east”", "line 4: region: \"“east”\" has a word processor's quotes"},
		{"region: east", "\tregion: east", "line 4 is indented with a tab"},
		{"members:", "---\n---\nmembers:", "more than one YAML document"},
		{"members:", "---\nmembers:", "more than one YAML document"},
	} {
		_, err := load(t, strings.Replace(example(t), c.from, c.to, 1))
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %q: got %v, want %q", c.to, err, c.want)
		}
	}
}

// FuzzConfig checks that no file causes a panic, and that a configuration which is accepted once is accepted again.
func FuzzConfig(f *testing.F) {
	f.Add(example(f))
	f.Add("cluster: &a {x: *a}\nmembers: &b [*b]")
	f.Fuzz(func(t *testing.T, text string) {
		var config Node
		if err := decodeYAML([]byte(text), &config); err != nil {
			return
		}
		if err := config.Complete(); err != nil {
			return
		}
		if err := config.Complete(); err != nil || len(config.Ports().Devices) < 2 {
			t.Fatalf("a complete configuration is not valid: %v", err)
		}
	})
}

func TestPlainTextIsOnlyForLoopbackOrOnRequest(t *testing.T) {
	const local, remote = "127.0.0.1:1", "192.0.2.1:1"
	for name, c := range map[string]struct {
		api, peer, metrics string
		tls                TLS
		want               string // the listeners that require TLS
	}{
		"all on loopback":    {local, local, local, TLS{}, ""},
		"with a certificate": {local, local, local, TLS{Dir: "d"}, "api peers"},
		"a remote member":    {local, remote, local, TLS{}, "api peers"},
		"any address":        {"0.0.0.0:1", local, "[::]:1", TLS{}, "api peers metrics"},
		"metrics exempt":     {remote, remote, remote, TLS{Plaintext: []string{"Metrics"}}, "api peers"},
		"everything exempt":  {remote, remote, local, TLS{Dir: "d", Plaintext: []string{"api", "peers"}}, ""},
	} {
		config := Node{Listen: Listen{c.api, c.metrics, local}, Members: []Member{{"n1", local}, {"n2", c.peer}}, TLS: c.tls}
		var m mistakes
		config.completeTLS(&m)
		got := strings.Join(slices.DeleteFunc(slices.Clone(Listeners), func(l string) bool { return !config.RequiresTLS(l) }), " ")
		if m.err != nil || got != c.want || (config.TLS.Dir == "") != (got == "") {
			t.Errorf("%s: TLS on %q from %q, want on %q (%v)", name, got, config.TLS.Dir, c.want, m.err)
		}
	}
}
