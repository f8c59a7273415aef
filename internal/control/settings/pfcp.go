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
	pfcpPort = 8805
	// maxItems is the length of the longest list.
	maxItems = 256
)

// PFCP is the settings of the PFCP front end.
type PFCP struct {
	Address   netip.AddrPort // invalid if there is none
	Peers     []netip.Prefix
	Connect   []netip.AddrPort
	Pools     []Pool
	Placement []Placement
}

// Pool is addresses for subscribers whose SMF leaves the choice to us.
type Pool struct {
	Instance string // empty for those instances of the default network that have none of their own
	Prefix   netip.Prefix
}

// Placement sends the sessions that meet one condition to a node or a region.
type Placement struct {
	Text string

	Pool, RAN    netip.Prefix
	Instance     string
	Node, Region string // in lower case, as all settings are
}

// Allows reports whether a may speak PFCP to the cluster.
func (p *PFCP) Allows(a netip.Addr) bool {
	return slices.ContainsFunc(p.Peers, func(peer netip.Prefix) bool { return peer.Contains(a) })
}

func eachItem(parse func(s *Settings, item string) error) func(*Settings, string) error {
	return func(s *Settings, text string) error {
		items := split(text)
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

func parseEndpoint(text string) (netip.AddrPort, error) {
	endpoint, err := netip.ParseAddrPort(text)
	if a, bareErr := netip.ParseAddr(text); bareErr == nil {
		endpoint, err = netip.AddrPortFrom(a, pfcpPort), nil
	}
	if a := endpoint.Addr(); err != nil || endpoint.Port() == 0 || a.Is4In6() || a.Zone() != "" || !a.IsGlobalUnicast() && !a.IsLoopback() {
		return netip.AddrPort{}, fmt.Errorf("%.64q is not a unicast address, with or without a port", text)
	}
	return endpoint, nil
}

func parsePFCPAddress(s *Settings, text string) (err error) {
	if text != "" {
		s.PFCP.Address, err = parseEndpoint(text)
	}
	return err
}

func parsePeer(s *Settings, item string) error {
	prefix, err := session.ParsePrefix(item)
	s.PFCP.Peers = append(s.PFCP.Peers, prefix)
	return err
}

// parseConnect also allows the peer.
func parseConnect(s *Settings, item string) error {
	endpoint, err := parseEndpoint(item)
	s.PFCP.Connect = append(s.PFCP.Connect, endpoint)
	s.PFCP.Peers = append(s.PFCP.Peers, netip.PrefixFrom(endpoint.Addr(), endpoint.Addr().BitLen()))
	return err
}

var validInstance = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,99}$`)

func parsePool(s *Settings, item string) (err error) {
	var pool Pool
	if name, prefix, named := strings.Cut(item, "="); named && validInstance.MatchString(name) {
		pool.Instance, item = name, prefix
	}
	pool.Prefix, err = netip.ParsePrefix(item)
	if a := pool.Prefix.Addr(); err != nil || a.Is4In6() || !inet.AddrFrom(pool.Prefix.Masked().Addr()).Routable() ||
		pool.Prefix.Bits() > 64 {
		return errors.New("give prefixes such as 100.64.0.0/16, or ims=2001:db8::/48 for one network instance")
	}
	pool.Prefix = pool.Prefix.Masked()
	s.PFCP.Pools = append(s.PFCP.Pools, pool)
	return nil
}

func parseInstance(s *Settings, item string) error {
	name, number, _ := strings.Cut(item, "=")
	vlan, err := strconv.ParseUint(number, 10, 12)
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

var errPlacement = errors.New("give rules such as pool:100.64.0.0/16=n1, instance:ims=region:west or ran:192.0.2.0/24=n2")
