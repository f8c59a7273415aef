package link

import (
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// This file has the messages by which the control plane has the forwarder do GTP-U signalling, and the Notice that the
// forwarder sends unasked. The type that a message embeds gives its kind: a command has no reply, a query[R] has a
// reply of type R, and an order may wait for a worker (a forwarding thread).

// NoticeKind says what a worker has seen, and so which fields of a Notice are set.
type NoticeKind uint8

// The kinds of notice. Every node gets ErrorIndicated and EchoAnswered, whichever node the packet reached.
const (
	DownlinkData   NoticeKind = iota // a packet for an idle UE; has Owner, Rule and QFI
	ErrorIndicated                   // a GTP-U Error Indication; has Tunnel
	EchoAnswered                     // a GTP-U Echo Response; has Peer
)

// Notice tells the control plane of a packet that an SMF may have to hear of. The forwarder queues up to 16,384
// notices. Further notices are lost, and counted.
type Notice struct {
	Kind NoticeKind
	Owner
	Rule uint16 // the ID of the PDR that matched
	QFI  uint8
	session.Tunnel
}

// Owner names a PFCP session, both for the cluster and for its SMF.
type Owner struct {
	ID          uint64 // the cluster's ID for the session
	SEID        uint64 // the SMF's ID for the session
	Association uint32 // the number of the SMF's PFCP association
}

// ReportAgain asks for a notice of the session's next buffered packet,
// because the SMF did not answer the last Downlink Data Report.
type ReportAgain struct {
	command
	ID uint64
}

// FindSender asks which PFCP session sends into a tunnel.
type FindSender struct {
	query[Sender]
	Tunnel session.Tunnel
}

// Sender is the reply to FindSender.
type Sender struct {
	Found bool
	Owner Owner
	Slot  uint8 // the session's failover group
}

// ListPaths asks for the GTP-U peers of the PFCP sessions in the FIB.
type ListPaths struct{ query[[]Path] }

// Path is a GTP-U peer to which the sessions of one PFCP association have tunnels.
type Path struct {
	Peer        inet.Addr
	Association uint32
}

// SendEndMarker queues an End Marker (TS 29.281, 7.3.2). To be sure that it follows the tunnel's last packet, send a
// Quiesce order first.
type SendEndMarker struct {
	order
	Tunnel session.Tunnel
	QFI    uint8
}

// SendEcho queues an Echo Request (TS 29.281, 7.2.1). The response comes as a Notice.
type SendEcho struct {
	order
	Peer     inet.Addr
	Sequence uint16
}
