package settings

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

const (
	// pfcpPort is PFCP's UDP port (TS 29.244, 4.2.2).
	pfcpPort = 8805
	// maxItems is the most items that a list setting may have.
	maxItems = 256
)

// PFCP holds the settings of the cluster's PFCP server.
type PFCP struct {
	Address   netip.AddrPort   // the cluster's PFCP address and Node ID; invalid if PFCP is off
	Peers     []netip.Prefix   // the SMFs that may use Address, including those in Connect
	Connect   []netip.AddrPort // the SMFs with which the cluster starts the association itself
	Pools     []Pool
	Placement []Placement
}

// Pool is a prefix from which a UE gets its address when the SMF asks the UPF to choose.
type Pool struct {
	// Instance is the network instance that the pool serves. If it is empty, the pool serves
	// every instance that has neither a VLAN nor a pool of its own.
	Instance string
	Prefix   netip.Prefix
}

// Placement is a rule that sends the PFCP sessions that meet one condition to a node or a region.
type Placement struct {
	Text string // the rule as it is written in the setting

	// The condition is one of these three.
	Pool     netip.Prefix // the UE's address is in this prefix
	RAN      netip.Prefix // the base station's address is in this prefix
	Instance string       // the session is in this network instance

	// The target is one of these two. Like all settings, the names are in lower case.
	Node, Region string
}

// Allows reports whether an SMF at address a may send PFCP messages to the cluster.
func (p *PFCP) Allows(a netip.Addr) bool {
	return slices.ContainsFunc(p.Peers, func(peer netip.Prefix) bool { return peer.Contains(a) })
}

// eachItem turns a parser of one item into a parser of a setting that lists such items.
func eachItem(parse func(s *Settings, item string) error) func(*Settings, string) error {
	return func(s *Settings, text string) error {
		items := splitList(text)
		if len(items) > maxItems {
			return fmt.Errorf("list at most %d", maxItems)
		}
		for _, item := range items {
			if err := parse(s, item); err != nil {
				return err
			}
		}
		return nil
	}
}

// parseEndpoint parses a unicast address with an optional port, which defaults to PFCP's port.
func parseEndpoint(text string) (netip.AddrPort, error) {
	endpoint, err := netip.ParseAddrPort(text)
	if a, bareErr := netip.ParseAddr(text); bareErr == nil {
		endpoint, err = netip.AddrPortFrom(a, pfcpPort), nil
	}
	a := endpoint.Addr()
	unicast := a.IsGlobalUnicast() || a.IsLoopback()
	if err != nil || endpoint.Port() == 0 || a.Is4In6() || a.Zone() != "" || !unicast {
		return netip.AddrPort{}, fmt.Errorf("%.64q is not a unicast address, with or without a port", text)
	}
	return endpoint, nil
}

// parsePFCPAddress parses pfcp.address, which may be empty.
func parsePFCPAddress(s *Settings, text string) (err error) {
	if text != "" {
		s.PFCP.Address, err = parseEndpoint(text)
	}
	return err
}

// parsePeer parses one item of pfcp.peers: an address or a prefix.
func parsePeer(s *Settings, item string) error {
	prefix, err := session.ParsePrefix(item)
	s.PFCP.Peers = append(s.PFCP.Peers, prefix)
	return err
}

// parseConnect parses one item of pfcp.connect, and also adds that SMF to the allowed peers.
func parseConnect(s *Settings, item string) error {
	endpoint, err := parseEndpoint(item)
	s.PFCP.Connect = append(s.PFCP.Connect, endpoint)
	s.PFCP.Peers = append(s.PFCP.Peers, netip.PrefixFrom(endpoint.Addr(), endpoint.Addr().BitLen()))
	return err
}

// validInstance matches the name of a network instance.
var validInstance = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,99}$`)

// parsePool parses one item of pfcp.pools: PREFIX, or INSTANCE=PREFIX.
func parsePool(s *Settings, item string) (err error) {
	var pool Pool
	if name, prefix, named := strings.Cut(item, "="); named && validInstance.MatchString(name) {
		pool.Instance, item = name, prefix
	}
	pool.Prefix, err = netip.ParsePrefix(item)
	routable := inet.AddrFrom(pool.Prefix.Masked().Addr()).Routable()
	if err != nil || pool.Prefix.Addr().Is4In6() || !routable || pool.Prefix.Bits() > 64 {
		return errors.New("give prefixes such as 100.64.0.0/16, or ims=2001:db8::/48 for one network instance")
	}
	pool.Prefix = pool.Prefix.Masked()
	s.PFCP.Pools = append(s.PFCP.Pools, pool)
	return nil
}

// parseInstance parses one item of network_instances: NAME=VLAN.
func parseInstance(s *Settings, item string) error {
	name, vlanText, _ := strings.Cut(item, "=")
	vlan, err := strconv.ParseUint(vlanText, 10, 12)
	switch {
	case err != nil || vlan == 0 || vlan == 4095 || !validInstance.MatchString(name):
		return errors.New("give names and their VLANs on the core link, from 1 to 4094, such as corp=100")
	case s.Instances[name] != 0:
		return fmt.Errorf("%s is listed twice", name)
	case s.Instances == nil:
		s.Instances = map[string]uint16{}
	}
	s.Instances[name] = uint16(vlan)
	return nil
}

// parsePlacement parses one item of pfcp.placement: KIND:VALUE=NODE, or KIND:VALUE=region:REGION.
func parsePlacement(s *Settings, item string) (err error) {
	condition, target, _ := strings.Cut(item, "=")
	rule := Placement{Text: item, Node: target}
	if region, isRegion := strings.CutPrefix(target, "region:"); isRegion {
		rule.Node, rule.Region = "", region
	}
	switch kind, value, _ := strings.Cut(condition, ":"); {
	case rule.Node+rule.Region == "":
		err = errPlacement
	case kind == "pool":
		rule.Pool, err = session.ParsePrefix(value)
	case kind == "ran":
		rule.RAN, err = session.ParsePrefix(value)
	case kind == "instance" && validInstance.MatchString(value):
		rule.Instance = value
	default:
		err = errPlacement
	}
	s.PFCP.Placement = append(s.PFCP.Placement, rule)
	return err
}

// errPlacement shows the forms that a rule in pfcp.placement may have.
var errPlacement = errors.New("give rules such as pool:100.64.0.0/16=n1, instance:ims=region:west or ran:192.0.2.0/24=n2")
