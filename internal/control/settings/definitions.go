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
	"github.com/bricks/bricks/internal/dataplane/link"
)

// definition describes one setting.
type definition struct {
	initial string                               // the default value
	fixed   bool                                 // the setting cannot change after the cluster is created
	parse   func(s *Settings, text string) error // checks a value, and stores it in s
}

// maxProtected is the most prefixes that the setting "protected" may list.
const maxProtected = 256

// definitions holds every setting, by the name that users give it.
var definitions = map[string]definition{
	"gtpu_addresses": {parse: func(s *Settings, text string) (err error) {
		s.GTPU, err = ParseAddresses(splitList(text))
		if err == nil && len(s.GTPU) == 0 {
			err = errors.New("give the address that base stations send to")
		}
		return err
	}},
	"protected": {parse: func(s *Settings, text string) error {
		for _, item := range splitList(text) {
			prefix, err := netip.ParsePrefix(item)
			if err != nil || prefix.Addr().Is4In6() || len(s.Protected) == maxProtected {
				return fmt.Errorf("give up to %d prefixes such as 192.0.2.0/24", maxProtected)
			}
			s.Protected = append(s.Protected, prefix.Masked())
		}
		return nil
	}},
	"downlink_key": {initial: "ue", fixed: true, parse: func(s *Settings, text string) error {
		return parseChoice(&s.FlowKeys, text, map[string]bool{"ue": false, "flow": true})
	}},
	"oversize": {initial: "fragment", parse: func(s *Settings, text string) error {
		return parseChoice(&s.RefuseOversize, text, map[string]bool{"fragment": false, "icmp": true})
	}},
	// The GPT is the global partition table, by which every node finds the node that handles a packet.
	"gpt.engine": {initial: "setsep", parse: func(s *Settings, text string) (err error) {
		s.engineName = text
		const noFilterBits = 0 // Parse checks the engine together with gpt.filter_bits
		_, err = engines.Named(text, noFilterBits)
		return err
	}},
	"gpt.filter_bits": {initial: "0", parse: func(s *Settings, text string) (err error) {
		s.filterBits, err = strconv.Atoi(text)
		if err != nil {
			return errors.New("give a whole number")
		}
		return nil
	}},
	"standby": {initial: "true", parse: func(s *Settings, text string) error {
		return parseChoice(&s.Standby, text, map[string]bool{"true": true, "false": false, "yes": true, "no": false})
	}},
	"shards": {initial: "8", fixed: true, parse: func(s *Settings, text string) error { return parseNumber(&s.Shards, text, 64) }},
	"slots_per_node": {
		initial: "1",
		fixed:   true,
		parse:   func(s *Settings, text string) error { return parseNumber(&s.SlotsPerNode, text, 32) },
	},
	"max_sessions": {initial: "20000000", parse: func(s *Settings, text string) error { return parseNumber(&s.MaxSessions, text, 1e9) }},
	"repair_after": {initial: "10s", parse: func(s *Settings, text string) error {
		return parseDuration(&s.RepairAfter, text, time.Second, 24*time.Hour)
	}},
	"heartbeat.interval": {initial: "5ms", parse: func(s *Settings, text string) error {
		return parseDuration(&s.HeartbeatInterval, text, time.Millisecond, 20*time.Millisecond)
	}},
	"heartbeat.timeout": {initial: "25ms", parse: func(s *Settings, text string) error {
		return parseDuration(&s.HeartbeatTimeout, text, 3*time.Millisecond, time.Second)
	}},
	"pfcp.address":      {parse: parsePFCPAddress},
	"pfcp.peers":        {parse: eachItem(parsePeer)},
	"pfcp.connect":      {parse: eachItem(parseConnect)},
	"pfcp.pools":        {parse: eachItem(parsePool)},
	"pfcp.placement":    {parse: eachItem(parsePlacement)},
	"network_instances": {parse: eachItem(parseInstance)},
	"usage.interval": {initial: "1s", parse: func(s *Settings, text string) error {
		return parseDuration(&s.UsageInterval, text, 100*time.Millisecond, 10*time.Minute)
	}},
	"echo_interval": {initial: "60s", parse: func(s *Settings, text string) error {
		return parseDuration(&s.EchoInterval, text, time.Second, 24*time.Hour)
	}},
	"service.max_connections": {initial: "1000000", parse: func(s *Settings, text string) error {
		return parseNumber(&s.MaxConnections, text, link.MaxConnections)
	}},
	"service.check_interval": {initial: "1s", parse: func(s *Settings, text string) error {
		return parseDuration(&s.CheckInterval, text, 100*time.Millisecond, time.Minute)
	}},
	"buffer.packets": {initial: "512", parse: func(s *Settings, text string) error { return parseNumber(&s.BufferPackets, text, 2048) }},
	"buffer.mib":     {initial: "64", parse: func(s *Settings, text string) error { return parseNumber(&s.BufferMiB, text, 16384) }},
	"buffer.timeout": {initial: "30s", parse: func(s *Settings, text string) error {
		return parseDuration(&s.BufferTimeout, text, time.Second, time.Hour)
	}},
}

// splitList returns the items of a list that is separated by commas or spaces.
func splitList(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' })
}

// parseChoice stores the value that choices has for text.
func parseChoice[T any](into *T, text string, choices map[string]T) error {
	choice, known := choices[text]
	if !known {
		return fmt.Errorf("choose one of %s", strings.Join(slices.Sorted(maps.Keys(choices)), ", "))
	}
	*into = choice
	return nil
}

// parseNumber stores a whole number from 1 to upperBound.
func parseNumber(into *int, text string, upperBound int) (err error) {
	*into, err = strconv.Atoi(text)
	if err != nil || *into < 1 || *into > upperBound {
		return fmt.Errorf("give a whole number from 1 to %d", upperBound)
	}
	return nil
}

// parseDuration stores a duration from lowerBound to upperBound.
func parseDuration(into *time.Duration, text string, lowerBound, upperBound time.Duration) (err error) {
	*into, err = time.ParseDuration(text)
	if err != nil || *into < lowerBound || *into > upperBound {
		return fmt.Errorf("give a duration from %v to %v", lowerBound, upperBound)
	}
	return nil
}
