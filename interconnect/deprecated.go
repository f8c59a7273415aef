package interconnect

// HeldDownlink is the former name of BufferedDownlink.
//
// Deprecated: Use BufferedDownlink.
const HeldDownlink = BufferedDownlink

// HeldUplink is the former name of BufferedUplink.
//
// Deprecated: Use BufferedUplink.
const HeldUplink = BufferedUplink
