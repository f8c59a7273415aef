package smf

import (
	"cmp"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"
)

// The rules of a session, numbered as by Open5GS. Its URR, QER and BAR are each number 1.
const (
	DownlinkPDR      = 1
	UplinkPDR        = 2
	AdvertisementPDR = 3 // from the SMF to the subscriber
	SolicitationPDR  = 4 // from the subscriber to the SMF

	DownlinkFAR     = 1
	UplinkFAR       = 2
	SolicitationFAR = 3
)

// Flags of Apply Action.
const (
	Drop = 1 << iota
	Forward
	Buffer
	Notify
)

const (
	defaultAMBR      = 1_000_000 // kbit/s
	defaultThreshold = 100 << 20
)

// What all sessions have in common is encoded once.
var (
	internet   = ie.NewNetworkInstanceFQDN("internet")
	n3, n6     = ie.NewTGPPInterfaceType(ie.TGPPInterfaceTypeN33GPPAccess), ie.NewTGPPInterfaceType(ie.TGPPInterfaceTypeN6)
	fromCore   = Encode(ie.NewSourceInterface(ie.SrcInterfaceCore), internet, n6)
	fromAccess = Encode(ie.NewSourceInterface(ie.SrcInterfaceAccess), internet, n3)
	fromSMF    = Encode(ie.NewSourceInterface(ie.SrcInterfaceCPFunction))
	toAccess   = Encode(ie.NewDestinationInterface(ie.DstInterfaceAccess), internet, n3)
	toSMF      = Encode(ie.NewDestinationInterface(ie.DstInterfaceCPFunction))

	solicitations = Encode(ie.NewSDFFilter("permit out 58 from ff02::2/128 to assigned", "", "", "", 0))
	chooseShared  = Element(ie.FTEID, []byte{tunnelV4 | tunnelV6 | choose | chooseByID, 5})
	chooseOwn     = Element(ie.FTEID, []byte{tunnelV4 | tunnelV6 | choose})

	urr, qer, bar = ie.NewURRID(1), ie.NewQERID(1), ie.NewBARID(1)
	removeGTPU    = ie.New(ie.OuterHeaderRemoval, []byte{6}) // of either family
	last, first   = ie.NewPrecedence(65535), ie.NewPrecedence(255)

	downlinkPDR      = Encode(ie.NewPDRID(DownlinkPDR), last, ie.NewFARID(DownlinkFAR), urr, qer)
	uplinkPDR        = Encode(ie.NewPDRID(UplinkPDR), last, ie.NewFARID(UplinkFAR), urr, qer)
	advertisementPDR = Encode(ie.NewPDRID(AdvertisementPDR), first, removeGTPU, ie.NewFARID(DownlinkFAR))
	solicitationPDR  = Encode(ie.NewPDRID(SolicitationPDR), first, removeGTPU, ie.NewFARID(SolicitationFAR))

	removeEither, removeIPv4 = Encode(removeGTPU), Element(ie.OuterHeaderRemoval, []byte{0})

	forward         = ie.NewApplyAction(Forward, 0)
	forwardDownlink = Encode(ie.NewFARID(DownlinkFAR), forward)
	bufferDownlink  = Encode(ie.NewFARID(DownlinkFAR), ie.NewApplyAction(Buffer|Notify, 0), bar)
	solicitationFAR = Encode(ie.NewFARID(SolicitationFAR), forward)
	createUplinkFAR = Encode(ie.NewCreateFAR(
		ie.NewFARID(UplinkFAR), forward, ie.NewForwardingParameters(ie.NewDestinationInterface(ie.DstInterfaceCore), internet, n6)))

	volumeURR    = Encode(urr, ie.NewMeasurementMethod(0, 1, 0), ie.NewReportingTriggers(0x02, 0, 0)) // by a volume threshold
	countPackets = Encode(ie.NewMeasurementInformation(0x10))
	openQER      = Encode(qer, ie.NewGateStatus(ie.GateStatusOpen, ie.GateStatusOpen))
	createBAR    = Encode(ie.NewCreateBAR(bar))
	subscription = Encode(ie.NewUserID(0x01, "001010000000001", "", "", ""), ie.NewAPNDNN("internet"), ie.NewSNSSAI(1, 0xffffff))

	sendEndMarker = Encode(ie.NewPFCPSMReqFlags(0x02))
	queryURR      = Encode(ie.NewQueryURR(urr))
)

// Establishment returns the elements of the request that establishes s.
func (c *Client) Establishment(s *Session) Elements {
	uplink, advertisements := chooseShared, chooseOwn
	if s.Uplink.IsValid() {
		uplink, advertisements = s.Uplink.FTEID(), s.Advertisements.FTEID()
	}
	var qfi, source, packets Elements
	if s.QFI != 0 {
		qfi = Element(ie.QFI, []byte{s.QFI})
	} else {
		source = s.addresses(0)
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
		Element(ie.CreatePDR, downlinkPDR, Element(ie.PDI, fromCore, s.addresses(asDestination))),
		Element(ie.CreatePDR, uplinkPDR, removal, Element(ie.PDI, fromAccess, uplink, source, qfi)),
		Element(ie.CreatePDR, advertisementPDR, Element(ie.PDI, fromSMF, advertisements)),
		Element(ie.CreatePDR, solicitationPDR, Element(ie.PDI, fromAccess, uplink, solicitations)),
		Element(ie.CreateFAR, downlinkFAR),
		createUplinkFAR,
		Element(ie.CreateFAR, solicitationFAR, Element(ie.ForwardingParameters, toSMF, s.Solicitations.OuterHeader())),
		Element(ie.CreateURR, volumeURR, threshold, packets),
		Element(ie.CreateQER, openQER, Element(ie.MBR, bitRate(s.UplinkKbps), bitRate(s.DownlinkKbps)), qfi),
		createBAR,
		Element(ie.PDNType, []byte{flag(s.IPv4.IsValid(), ie.PDNTypeIPv4) | flag(s.IPv6.IsValid(), ie.PDNTypeIPv6)}),
		subscription,
	)
}

func (s *Session) addresses(role uint8) Elements {
	flags := role | flag(s.IPv4.IsValid(), addressV4) | flag(s.IPv6.IsValid(), addressV6)
	return Element(ie.UEIPAddress, []byte{flags}, s.IPv4.AsSlice(), s.IPv6.AsSlice())
}

// bitRate has 40 bits.
func bitRate(kbps uint64) []byte { return be.AppendUint64(nil, cmp.Or(kbps, defaultAMBR))[3:] }
