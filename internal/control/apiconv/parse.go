// Package apiconv converts between the gRPC API's view of a session and the rules of package session.
package apiconv

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// Limits of a session from the API.
const (
	MaxFlows = 64
	maxKbps  = 1<<40 - 1 // as in PFCP
	maxText  = 64        // bytes of any one text field
)

// FromAPI checks a plain session and returns its rules. An uplink TEID of 0 is
// left for SetUplinkTEID.
func FromAPI(plain *api.Session) (*session.Session, error) {
	return Decode(new(session.Decoder), plain)
}

// Decode is FromAPI in the decoder's memory.
func Decode(d *session.Decoder, plain *api.Session) (*session.Session, error) {
	ue, err := parseUEs(plain.Ue)
	if err != nil {
		return nil, err
	}
	ran, err := parseAddress("ran", plain.Ran)
	if err != nil {
		return nil, err
	}
	flows, err := parseFlows(plain.Flows, ue)
	switch {
	case err != nil:
		return nil, err
	case plain.DownlinkTeid == 0:
		return nil, errors.New("downlink_teid is required, and may not be 0")
	case plain.Qfi > session.MaxQFI:
		return nil, fmt.Errorf("qfi %d is above %d", plain.Qfi, session.MaxQFI)
	case max(plain.MaxUplinkKbps, plain.MaxDownlinkKbps) > maxKbps:
		return nil, fmt.Errorf("a bit rate is above %d kbit/s", uint64(maxKbps))
	case plain.Imsi != "" && (len(plain.Imsi) < 14 || len(plain.Imsi) > 15 || strings.Trim(plain.Imsi, "0123456789") != ""):
		return nil, fmt.Errorf("imsi %s is not 14 or 15 digits", session.Quote(plain.Imsi))
	case len(plain.Node) > maxText || len(plain.Region) > maxText:
		return nil, fmt.Errorf("a node or region name is longer than %d bytes", maxText)
	}
	return d.Expand(&session.APISession{
		Ue: ue, Flows: flows, Ran: ran.AsSlice(), UplinkTeid: plain.UplinkTeid, DownlinkTeid: plain.DownlinkTeid,
		Qfi: plain.Qfi, MaxUplinkKbps: plain.MaxUplinkKbps, MaxDownlinkKbps: plain.MaxDownlinkKbps,
		Imsi: plain.Imsi, Region: plain.Region, Pinned: plain.GetPinned() || plain.Pinned == nil && plain.Node+plain.Region != "",
	}), nil
}

func parseAddress(field, text string) (netip.Addr, error) {
	a, err := netip.ParseAddr(text)
	switch {
	case text == "":
		return a, fmt.Errorf("%s is required", field)
	case err != nil || a.Zone() != "":
		return a, fmt.Errorf("%s %s is not an IP address", field, session.Quote(text))
	case !inet.AddrFrom(a).Routable():
		return a, fmt.Errorf("%s %v is not a routable unicast address", field, a)
	}
	return a.Unmap(), nil
}

// ParseUE reads a subscriber's IPv4 address, IPv6 address or IPv6 /64.
func ParseUE(text string) (netip.Addr, error) {
	bare, length, hasLength := strings.Cut(text, "/")
	a, err := parseAddress("ue", bare)
	if err == nil && hasLength && length != strconv.Itoa(min(a.BitLen(), 64)) {
		err = fmt.Errorf("ue %s is neither one IPv4 address nor an IPv6 /64", session.Quote(text))
	}
	return a, err
}

// parseUEs puts IPv4 first, so that a session's shard does not depend on the
// order in which its addresses were given.
func parseUEs(texts []string) (ue [][]byte, err error) {
	if len(texts) == 0 {
		return nil, errors.New("ue is required")
	}
	for _, text := range texts {
		a, err := ParseUE(text)
		if err != nil {
			return nil, err
		}
		if hasFamily(ue, a) {
			return nil, errors.New("ue may hold one IPv4 address and one IPv6 prefix, no more")
		}
		ue = append(ue, a.AsSlice())
	}
	slices.SortFunc(ue, func(a, b []byte) int { return len(a) - len(b) })
	return ue, nil
}

func hasFamily(addresses [][]byte, of netip.Addr) bool {
	return slices.ContainsFunc(addresses, func(raw []byte) bool { return len(raw)*8 == of.BitLen() })
}

var protocolNames = map[uint32]string{inet.ProtocolTCP: "tcp", inet.ProtocolUDP: "udp"}

func parseFlows(texts []string, ue [][]byte) (flows []*session.Flow, err error) {
	if len(texts) > MaxFlows {
		return nil, fmt.Errorf("%d flows; a session may have %d", len(texts), MaxFlows)
	}
	for _, text := range texts {
		name, rest, _ := strings.Cut(text, "/")
		remoteText, portText, _ := strings.Cut(rest, "/")
		remote, remoteErr := netip.ParseAddrPort(remoteText)
		uePort, portErr := strconv.ParseUint(portText, 10, 16)
		flow := &session.Flow{Remote: remote.Addr().Unmap().AsSlice(), RemotePort: uint32(remote.Port()), UePort: uint32(uePort)}
		for protocol, known := range protocolNames {
			if strings.EqualFold(name, known) {
				flow.Protocol = protocol
			}
		}
		if flow.Protocol == 0 || remoteErr != nil || portErr != nil {
			return nil, fmt.Errorf("flow %s is not PROTOCOL/REMOTE:PORT/UE-PORT, such as udp/192.0.2.1:53/40000", session.Quote(text))
		}
		if !hasFamily(ue, remote.Addr().Unmap()) {
			return nil, fmt.Errorf("flow %s: the subscriber has no address of that family", session.Quote(text))
		}
		flows = append(flows, flow)
	}
	return flows, nil
}
