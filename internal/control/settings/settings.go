// Package settings defines the settings that apply to a whole cluster. They are stored as text in the meta group,
// the raft group that spans all nodes, so every node has the same values.
//
// [Complete] checks the settings of a new cluster, and [Change] checks a later change. Both return text for storing.
// A node reads that text into a [Settings] with [Of]. Text that was accepted once must stay acceptable to every node,
// and a node ignores stored settings that only a later version knows, so that versions can mix during an upgrade.
//
// To add a setting, add a field to Settings and an entry to definitions, and describe it in docs/configuration.md.
package settings

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/bricks/bricks/gpt/engines"
	"github.com/bricks/bricks/ribpartition"
)

// Settings holds the cluster's settings in parsed form.
type Settings struct {
	ribpartition.Policy
	// These two settings together make Policy.Engine, the data structure of the global partition table (GPT).
	engineName string
	filterBits int

	GTPU           []netip.Addr   // the cluster's GTP-U addresses, to which base stations send
	Protected      []netip.Prefix // the networks that UEs may not reach
	FlowKeys       bool           // downlink TCP and UDP packets are looked up by 5-tuple, not by UE address
	RefuseOversize bool           // a packet that does not fit its tunnel and forbids fragmenting gets ICMP too-big
	MaxSessions    int

	// Nodes send each other a heartbeat every interval, and take over from a node that is silent for the timeout.
	HeartbeatInterval, HeartbeatTimeout time.Duration

	PFCP          PFCP
	Instances     map[string]uint16 // the VLAN of each network instance that has one, by name
	UsageInterval time.Duration     // how often usage counters are saved
	EchoInterval  time.Duration     // how often tunnel peers get a GTP-U Echo Request
	BufferPackets int               // the most packets buffered for one idle UE
	BufferMiB     int               // the most memory for buffered packets on one node
	BufferTimeout time.Duration     // how long a packet may stay buffered

	// These apply to services: addresses whose connections the cluster spreads over back-end servers.
	MaxConnections int           // how many connections are remembered
	CheckInterval  time.Duration // how often back ends get a health check
}

// Names returns the name of every setting, sorted.
func Names() []string { return slices.Sorted(maps.Keys(definitions)) }

// Complete checks the settings that a user gave, and returns all settings in their stored form, with defaults for the rest.
func Complete(given map[string]string) (map[string]string, error) {
	all := map[string]string{}
	for name, d := range definitions {
		all[name] = d.initial
	}
	for name, text := range given {
		if _, known := definitions[name]; !known {
			return nil, fmt.Errorf("there is no setting %.64q; there are %s", name, strings.Join(Names(), ", "))
		}
		all[name] = strings.ToLower(strings.Join(splitList(text), ","))
	}
	_, err := Parse(all)
	return all, err
}

// Change checks changes to the current settings, and returns the settings to store. It refuses to change a fixed
// setting, and keeps any settings that only a later version knows.
func Change(current, changes map[string]string) (map[string]string, error) {
	checked := maps.Clone(current)
	maps.DeleteFunc(checked, func(name, _ string) bool { return definitions[name].parse == nil })
	maps.Copy(checked, changes)
	checked, err := Complete(checked)
	if err != nil {
		return nil, err
	}
	next := maps.Clone(current)
	for name := range changes {
		if definitions[name].fixed && checked[name] != current[name] {
			return nil, fmt.Errorf("%s is fixed when a cluster is created; restore a backup onto a new cluster to change it", name)
		}
		next[name] = checked[name]
	}
	return next, nil
}

// Parse parses stored settings, and reports every bad value. It ignores settings that only a later version knows.
func Parse(stored map[string]string) (s Settings, err error) {
	for _, name := range Names() {
		text, present := stored[name]
		if !present {
			text = definitions[name].initial
		}
		if parseErr := definitions[name].parse(&s, text); parseErr != nil {
			err = errors.Join(err, fmt.Errorf("%s is %.64q: %w", name, text, parseErr))
		}
	}
	var engineErr error
	s.Engine, engineErr = engines.Named(s.engineName, s.filterBits)
	if err == nil && engineErr != nil {
		err = fmt.Errorf("gpt.filter_bits is %d: %w", s.filterBits, engineErr)
	}
	if err == nil && s.HeartbeatTimeout < 3*s.HeartbeatInterval {
		err = errors.New("heartbeat.timeout must be at least three times heartbeat.interval")
	}
	if err == nil && s.PFCP.Address.IsValid() && len(s.PFCP.Peers) == 0 {
		err = errors.New("pfcp.peers must list the SMFs that may use pfcp.address")
	}
	return s, err
}

// Of parses the settings of a running cluster. It ignores errors, because the settings were checked before they were stored.
func Of(stored map[string]string) Settings {
	s, _ := Parse(stored)
	return s
}
