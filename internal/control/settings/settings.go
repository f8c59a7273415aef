// Package settings defines the settings that hold for a whole cluster. They are
// stored as text in the meta group, so that every node has the same.
package settings

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bricks/bricks/gpt/engines"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Settings is the parsed form.
type Settings struct {
	ribpartition.Policy
	engineName string
	filterBits int

	GTPU           []netip.Addr
	Protected      []netip.Prefix
	FlowKeys       bool
	RefuseOversize bool
	MaxSessions    int

	HeartbeatInterval, HeartbeatTimeout time.Duration

	PFCP PFCP
	// Instances gives the VLAN of each network instance that has one.
	Instances                   map[string]uint16
	UsageInterval, EchoInterval time.Duration
	BufferPackets, BufferMiB    int
	BufferTimeout               time.Duration

	MaxConnections int // to services
	CheckInterval  time.Duration
}

type definition struct {
	initial string
	fixed   bool // at the cluster's creation
	parse   func(s *Settings, text string) error
}

const maxProtected = 256

var definitions = map[string]definition{
	"gtpu_addresses": {"", false, func(s *Settings, text string) (err error) {
		if s.GTPU, err = ParseAddresses(split(text)); err == nil && len(s.GTPU) == 0 {
			err = errors.New("give the address that base stations send to")
		}
		return err
	}},
	"protected": {"", false, func(s *Settings, text string) error {
		for _, item := range split(text) {
			prefix, err := netip.ParsePrefix(item)
			if err != nil || prefix.Addr().Is4In6() || len(s.Protected) == maxProtected {
				return fmt.Errorf("give up to %d prefixes such as 192.0.2.0/24", maxProtected)
			}
			s.Protected = append(s.Protected, prefix.Masked())
		}
		return nil
	}},
	"downlink_key": {"ue", true, func(s *Settings, text string) error {
		return choose(&s.FlowKeys, text, map[string]bool{"ue": false, "flow": true})
	}},
	"oversize": {"fragment", false, func(s *Settings, text string) error {
		return choose(&s.RefuseOversize, text, map[string]bool{"fragment": false, "icmp": true})
	}},
	"gpt.engine": {"setsep", false, func(s *Settings, text string) (err error) {
		s.engineName = text
		_, err = engines.Named(text, 0)
		return err
	}},
	"gpt.filter_bits": {"0", false, func(s *Settings, text string) (err error) {
		if s.filterBits, err = strconv.Atoi(text); err != nil {
			return errors.New("give a whole number")
		}
		return nil
	}},
	"standby": {"true", false, func(s *Settings, text string) error {
		return choose(&s.Standby, text, map[string]bool{"true": true, "false": false, "yes": true, "no": false})
	}},
	"shards":         {"8", true, func(s *Settings, text string) error { return number(&s.Shards, text, 64) }},
	"slots_per_node": {"1", true, func(s *Settings, text string) error { return number(&s.SlotsPerNode, text, 32) }},
	"max_sessions":   {"20000000", false, func(s *Settings, text string) error { return number(&s.MaxSessions, text, 1e9) }},
	"repair_after": {"10s", false, func(s *Settings, text string) error {
		return duration(&s.RepairAfter, text, time.Second, 24*time.Hour)
	}},
	"heartbeat.interval": {"5ms", false, func(s *Settings, text string) error {
		return duration(&s.HeartbeatInterval, text, time.Millisecond, 20*time.Millisecond)
	}},
	"heartbeat.timeout": {"25ms", false, func(s *Settings, text string) error {
		return duration(&s.HeartbeatTimeout, text, 3*time.Millisecond, time.Second)
	}},
	"pfcp.address":      {"", false, parsePFCPAddress},
	"pfcp.peers":        {"", false, eachItem(parsePeer)},
	"pfcp.connect":      {"", false, eachItem(parseConnect)},
	"pfcp.pools":        {"", false, eachItem(parsePool)},
	"pfcp.placement":    {"", false, eachItem(parsePlacement)},
	"network_instances": {"", false, eachItem(parseInstance)},
	"usage.interval": {"1s", false, func(s *Settings, text string) error {
		return duration(&s.UsageInterval, text, 100*time.Millisecond, 10*time.Minute)
	}},
	"echo_interval": {"60s", false, func(s *Settings, text string) error {
		return duration(&s.EchoInterval, text, time.Second, 24*time.Hour)
	}},
	"service.max_connections": {"1000000", false, func(s *Settings, text string) error {
		return number(&s.MaxConnections, text, balancer.MaxConnections)
	}},
	"service.check_interval": {"1s", false, func(s *Settings, text string) error {
		return duration(&s.CheckInterval, text, 100*time.Millisecond, time.Minute)
	}},
	"buffer.packets": {"512", false, func(s *Settings, text string) error { return number(&s.BufferPackets, text, 2048) }},
	"buffer.mib":     {"64", false, func(s *Settings, text string) error { return number(&s.BufferMiB, text, 16384) }},
	"buffer.timeout": {
		"30s",
		false,
		func(s *Settings, text string) error { return duration(&s.BufferTimeout, text, time.Second, time.Hour) },
	},
}

// Names lists every setting.
func Names() []string { return slices.Sorted(maps.Keys(definitions)) }

// Complete checks what a user gave, and adds the defaults.
func Complete(given map[string]string) (map[string]string, error) {
	all := map[string]string{}
	for name, d := range definitions {
		all[name] = d.initial
	}
	for name, text := range given {
		if _, known := definitions[name]; !known {
			return nil, fmt.Errorf("there is no setting %.64q; there are %s", name, strings.Join(Names(), ", "))
		}
		all[name] = strings.ToLower(strings.Join(split(text), ","))
	}
	_, err := Parse(all)
	return all, err
}

// Change returns current with changes made.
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

// Parse reads stored settings. It ignores those of later versions.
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
	var unsuited error
	if s.Engine, unsuited = engines.Named(s.engineName, s.filterBits); err == nil && unsuited != nil {
		err = fmt.Errorf("gpt.filter_bits is %d: %w", s.filterBits, unsuited)
	}
	if err == nil && s.HeartbeatTimeout < 3*s.HeartbeatInterval {
		err = errors.New("heartbeat.timeout must be at least three times heartbeat.interval")
	}
	if err == nil && s.PFCP.Address.IsValid() && len(s.PFCP.Peers) == 0 {
		err = errors.New("pfcp.peers must list the SMFs that may use pfcp.address")
	}
	return s, err
}

// Of returns the settings of a running cluster, which were checked when stored.
func Of(stored map[string]string) Settings {
	s, _ := Parse(stored)
	return s
}

// ParseAddresses reads at most one unicast address of each family.
func ParseAddresses(texts []string) (addresses []netip.Addr, err error) {
	for _, text := range texts {
		a, err := netip.ParseAddr(text)
		switch {
		case err != nil || a.Is4In6() || a.Zone() != "":
			return nil, fmt.Errorf("%.64q is not an IP address", text)
		case !inet.AddrFrom(a).Routable() && !a.IsLinkLocalUnicast():
			return nil, fmt.Errorf("%v is not a unicast address", a)
		case slices.ContainsFunc(addresses, func(other netip.Addr) bool { return other.Is4() == a.Is4() }):
			return nil, errors.New("give at most one IPv4 and one IPv6 address")
		}
		addresses = append(addresses, a)
	}
	return addresses, nil
}

func split(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' })
}

func choose[T any](into *T, text string, choices map[string]T) error {
	choice, known := choices[text]
	if !known {
		return fmt.Errorf("choose one of %s", strings.Join(slices.Sorted(maps.Keys(choices)), ", "))
	}
	*into = choice
	return nil
}

func number(into *int, text string, most int) (err error) {
	if *into, err = strconv.Atoi(text); err != nil || *into < 1 || *into > most {
		return fmt.Errorf("give a whole number from 1 to %d", most)
	}
	return nil
}

func duration(into *time.Duration, text string, least, most time.Duration) (err error) {
	if *into, err = time.ParseDuration(text); err != nil || *into < least || *into > most {
		return fmt.Errorf("give a duration from %v to %v", least, most)
	}
	return nil
}

// LinkAddresses returns a member's, on the access link, the core link and the interconnect.
func LinkAddresses(p *ribpb.Profile) (byLink [3][]netip.Addr) {
	for link, texts := range [...][]string{p.GetAccessAddresses(), p.GetCoreAddresses(), p.GetInterconnectAddresses()} {
		byLink[link], _ = ParseAddresses(texts) // their node has checked them
	}
	return byLink
}
