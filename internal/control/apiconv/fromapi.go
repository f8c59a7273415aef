// Package apiconv converts between the gRPC API's messages and the PDRs, FARs, QERs and URRs of package session.
//
// [FromAPI] validates a session that a user gave, and turns it into rules. The API server and the CSV reader both
// call it, so they accept the same sessions and give the same errors. Those errors name the API's fields.
//
// [ToAPI] goes the other way, for API sessions (made through gRPC) and PFCP sessions (made by an SMF) alike.
// [ShowRules] and [ShowCandidate] describe single rules. The words that they use for interfaces and actions
// are part of the released API.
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

// These are the limits of a session from the API.
const (
	MaxFlows = 64
	maxKbps  = 1<<40 - 1 // an MBR has 40 bits (TS 29.244, 8.2.8)
	maxText  = 64        // the most bytes in a node or region name
)

// FromAPI validates a session from the API, and returns its rules. An uplink TEID of 0 is
// accepted: the caller chooses a TEID later, and sets it with SetUplinkTEID.
func FromAPI(given *api.Session) (*session.Session, error) {
	return Decode(new(session.Decoder), given)
}

// Decode is like FromAPI, but builds the rules in the decoder's memory. The rules are valid until the decoder's next use.
func Decode(d *session.Decoder, given *api.Session) (*session.Session, error) {
	ue, err := parseUEs(given.Ue)
	if err != nil {
		return nil, err
	}
	ran, err := parseAddress("ran", given.Ran)
	if err != nil {
		return nil, err
	}
	flows, err := parseFlows(given.Flows, ue)
	switch {
	case err != nil:
		return nil, err
	case given.DownlinkTeid == 0:
		return nil, errors.New("downlink_teid is required, and may not be 0")
	case given.Qfi > session.MaxQFI:
		return nil, fmt.Errorf("qfi %d is above %d", given.Qfi, session.MaxQFI)
	case max(given.MaxUplinkKbps, given.MaxDownlinkKbps) > maxKbps:
		return nil, fmt.Errorf("a bit rate is above %d kbit/s", uint64(maxKbps))
	case given.Imsi != "" && (len(given.Imsi) < 14 || len(given.Imsi) > 15 || strings.Trim(given.Imsi, "0123456789") != ""):
		return nil, fmt.Errorf("imsi %s is not 14 or 15 digits", session.Quote(given.Imsi))
	case len(given.Node) > maxText || len(given.Region) > maxText:
		return nil, fmt.Errorf("a node or region name is longer than %d bytes", maxText)
	}
	// Unless the user says otherwise, asking for a node or a region pins the session: rebalancing leaves it there.
	pinned := given.GetPinned() || given.Pinned == nil && given.Node+given.Region != ""
	return d.Expand(&session.APISession{
		Ue: ue, Flows: flows, Ran: ran.AsSlice(), UplinkTeid: given.UplinkTeid, DownlinkTeid: given.DownlinkTeid,
		Qfi: given.Qfi, MaxUplinkKbps: given.MaxUplinkKbps, MaxDownlinkKbps: given.MaxDownlinkKbps,
		Imsi: given.Imsi, Region: given.Region, Pinned: pinned,
	}), nil
}

// parseAddress parses a routable unicast address. Its errors name the API's field.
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

// ParseUE parses a UE's IPv4 address, IPv6 address or IPv6 /64.
func ParseUE(text string) (netip.Addr, error) {
	bare, length, hasLength := strings.Cut(text, "/")
	a, err := parseAddress("ue", bare)
	if err == nil && hasLength && length != strconv.Itoa(min(a.BitLen(), 64)) {
		err = fmt.Errorf("ue %s is neither one IPv4 address nor an IPv6 /64", session.Quote(text))
	}
	return a, err
}

// parseUEs parses at most one UE address of each family, and returns them as bytes. It puts IPv4 first, because the
// first address decides which shard (raft group) stores the session, and the shard must not depend on the user's order.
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

// hasFamily reports whether one of the addresses, each 4 or 16 bytes, is in the same IP family as other.
func hasFamily(addresses [][]byte, other netip.Addr) bool {
	return slices.ContainsFunc(addresses, func(raw []byte) bool { return len(raw)*8 == other.BitLen() })
}

// protocolNames holds the IP protocols that a flow may have.
var protocolNames = map[uint32]string{inet.ProtocolTCP: "tcp", inet.ProtocolUDP: "udp"}

// parseFlows parses flows such as udp/192.0.2.1:53/40000. The UE must have an address in each flow's family.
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
