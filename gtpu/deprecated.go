package gtpu

// PlainGPDU is the former name of ParseGPDUFast.
//
// Deprecated: Use ParseGPDUFast.
func PlainGPDU(start *[QFIHeaderSize]byte, length int) (teid uint32, qfi uint8, size int) {
	return ParseGPDUFast(start, length)
}
