package smf

import (
	"cmp"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"
)

// The IDs of a session's rules, as Open5GS numbers them. The URR, QER and BAR each have ID 1.
const (
	DownlinkPDR      = 1
	UplinkPDR        = 2
	AdvertisementPDR = 3 // router advertisements, from the SMF to the UE
	SolicitationPDR  = 4 // router solicitations, from the UE to the SMF

	DownlinkFAR     = 1
	UplinkFAR       = 2
	SolicitationFAR = 3
)

// Flags of Apply Action (TS 29.244, 8.2.26).
const (
	Drop = 1 << iota
	Forward
	Buffer
	Notify
)

const (
	defaultAMBR      = 1_000_000 // kbit/s
	defaultThreshold = 100 << 20 // bytes
)

// The IEs that all sessions have in common are encoded once.
var (
	internet   = ie.NewNetworkInstanceFQDN("internet")
	n3, n6     = ie.NewTGPPInterfaceType(ie.TGPPInterfaceTypeN33GPPAccess), ie.NewTGPPInterfaceType(ie.TGPPInterfaceTypeN6)
	fromCore   = Encode(ie.NewSourceInterface(ie.SrcInterfaceCore), internet, n6)
	fromAccess = Encode(ie.NewSourceInterface(ie.SrcInterfaceAccess), internet, n3)
	fromSMF    = Encode(ie.NewSourceInterface(ie.SrcInterfaceCPFunction))
	toAccess   = Encode(ie.NewDestinationInterface(ie.DstInterfaceAccess), internet, n3)
	toSMF      = Encode(ie.NewDestinationInterface(ie.DstInterfaceCPFunction))

	// This filter matches ICMPv6 (protocol 58) between the UE and all routers.
	solicitationFilter = Encode(ie.NewSDFFilter("permit out 58 from ff02::2/128 to assigned", "", "", "", 0))
	chooseShared       = Element(
		ie.FTEID,
		[]byte{tunnelV4 | tunnelV6 | choose | chooseByID, 5},
	) // the gateway chooses one F-TEID for all PDRs with CHOOSE ID 5
	chooseOwn = Element(
		ie.FTEID,
		[]byte{tunnelV4 | tunnelV6 | choose},
	) // the gateway chooses an F-TEID for this PDR alone

	urr, qer, bar                 = ie.NewURRID(1), ie.NewQERID(1), ie.NewBARID(1)
	removeGTPU                    = ie.New(ie.OuterHeaderRemoval, []byte{6}) // GTP-U/UDP/IP of either family
	lowPrecedence, highPrecedence = ie.NewPrecedence(65535), ie.NewPrecedence(255)

	downlinkPDR      = Encode(ie.NewPDRID(DownlinkPDR), lowPrecedence, ie.NewFARID(DownlinkFAR), urr, qer)
	uplinkPDR        = Encode(ie.NewPDRID(UplinkPDR), lowPrecedence, ie.NewFARID(UplinkFAR), urr, qer)
	advertisementPDR = Encode(ie.NewPDRID(AdvertisementPDR), highPrecedence, removeGTPU, ie.NewFARID(DownlinkFAR))
	solicitationPDR  = Encode(ie.NewPDRID(SolicitationPDR), highPrecedence, removeGTPU, ie.NewFARID(SolicitationFAR))

	removeEither, removeIPv4 = Encode(removeGTPU), Element(ie.OuterHeaderRemoval, []byte{0}) // 0 is GTP-U/UDP/IPv4

	forward         = ie.NewApplyAction(Forward, 0)
	forwardDownlink = Encode(ie.NewFARID(DownlinkFAR), forward)
	bufferDownlink  = Encode(ie.NewFARID(DownlinkFAR), ie.NewApplyAction(Buffer|Notify, 0), bar)
	solicitationFAR = Encode(ie.NewFARID(SolicitationFAR), forward)
	createUplinkFAR = Encode(ie.NewCreateFAR(
		ie.NewFARID(UplinkFAR), forward, ie.NewForwardingParameters(ie.NewDestinationInterface(ie.DstInterfaceCore), internet, n6)))

	volumeURR      = Encode(urr, ie.NewMeasurementMethod(0, 1, 0), ie.NewReportingTriggers(0x02, 0, 0)) // reports at a volume threshold
	countPackets   = Encode(ie.NewMeasurementInformation(0x10))                                         // the flag MNOP
	openQER        = Encode(qer, ie.NewGateStatus(ie.GateStatusOpen, ie.GateStatusOpen))
	createBAR      = Encode(ie.NewCreateBAR(bar))
	subscriberInfo = Encode(ie.NewUserID(0x01, "001010000000001", "", "", ""), ie.NewAPNDNN("internet"), ie.NewSNSSAI(1, 0xffffff))

	sendEndMarker = Encode(ie.NewPFCPSMReqFlags(0x02)) // the flag SNDEM
	queryURR      = Encode(ie.NewQueryURR(urr))
)

// Establishment returns the IEs of the Session Establishment Request for s.
func (c *Client) Establishment(s *Session) Elements {
	uplink, advertisements := chooseShared, chooseOwn
	if s.Uplink.IsValid() {
		uplink, advertisements = s.Uplink.FTEID(), s.Advertisements.FTEID()
	}
	var qfi, source, packets Elements
	if s.QFI != 0 {
		qfi = Element(ie.QFI, []byte{s.QFI})
	} else {
		source = s.ueIPAddress(asSource)
	}
	if c.Has(MNOP) {
		packets = countPackets
	}
	removal := removeEither
	if s.OverIPv4 {
		removal = removeIPv4
	}
	downlinkFAR := bufferDownlink
	if s.Downlink.IsValid() {
		downlinkFAR = slices.Concat(forwardDownlink, Element(ie.ForwardingParameters, toAccess, s.Downlink.OuterHeader()))
	}
	const totalVolume = 1
	threshold := Element(ie.VolumeThreshold, be.AppendUint64([]byte{totalVolume}, cmp.Or(s.Threshold, defaultThreshold)))
	return slices.Concat(
		c.nodeID,
		c.FSEID(s.SEID),
		Element(ie.CreatePDR, downlinkPDR, Element(ie.PDI, fromCore, s.ueIPAddress(asDestination))),
		Element(ie.CreatePDR, uplinkPDR, removal, Element(ie.PDI, fromAccess, uplink, source, qfi)),
		Element(ie.CreatePDR, advertisementPDR, Element(ie.PDI, fromSMF, advertisements)),
		Element(ie.CreatePDR, solicitationPDR, Element(ie.PDI, fromAccess, uplink, solicitationFilter)),
		Element(ie.CreateFAR, downlinkFAR),
		createUplinkFAR,
		Element(ie.CreateFAR, solicitationFAR, Element(ie.ForwardingParameters, toSMF, s.Solicitations.OuterHeader())),
		Element(ie.CreateURR, volumeURR, threshold, packets),
		Element(ie.CreateQER, openQER, Element(ie.MBR, bitRate(s.UplinkKbps), bitRate(s.DownlinkKbps)), qfi),
		createBAR,
		Element(ie.PDNType, []byte{flagIf(s.IPv4.IsValid(), ie.PDNTypeIPv4) | flagIf(s.IPv6.IsValid(), ie.PDNTypeIPv6)}),
		subscriberInfo,
	)
}

// ueIPAddress returns the session's UE IP Address IE. The role is asSource or asDestination.
func (s *Session) ueIPAddress(role uint8) Elements {
	flags := role | flagIf(s.IPv4.IsValid(), addressV4) | flagIf(s.IPv6.IsValid(), addressV6)
	return Element(ie.UEIPAddress, []byte{flags}, s.IPv4.AsSlice(), s.IPv6.AsSlice())
}

// bitRate encodes one direction of an MBR, in 40 bits (TS 29.244, 8.2.8). 0 stands for the default.
func bitRate(kbps uint64) []byte { return be.AppendUint64(nil, cmp.Or(kbps, defaultAMBR))[3:] }
