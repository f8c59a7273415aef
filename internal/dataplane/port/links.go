package port

// The links of a node, in the order in which its driver has their devices.
const (
	Access       ID = iota // towards the base stations: N3 or S1-U
	Core                   // towards the data network: N6 or SGi
	Interconnect           // towards the other nodes of the cluster
	MaxLinks
)

// LinkNames has each link's name, as the configuration and the metrics spell it.
var LinkNames = [MaxLinks]string{"access", "core", "interconnect"}
