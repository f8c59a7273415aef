#include "textflag.h"

// func Lines(addresses []unsafe.Pointer)
TEXT ·Lines(SB), NOSPLIT, $0-24
	MOVQ addresses_base+0(FP), SI
	MOVQ addresses_len+8(FP), CX
	LEAQ (SI)(CX*8), SI
	NEGQ CX
	JZ   done

next:
	MOVQ       (SI)(CX*8), AX
	PREFETCHT0 (AX)
	INCQ       CX
	JNZ        next

done:
	RET

// func LinesAndEnds(addresses []unsafe.Pointer, last uintptr)
TEXT ·LinesAndEnds(SB), NOSPLIT, $0-32
	MOVQ addresses_base+0(FP), SI
	MOVQ addresses_len+8(FP), CX
	MOVQ last+24(FP), DX
	LEAQ (SI)(CX*8), SI
	NEGQ CX
	JZ   done

next:
	MOVQ       (SI)(CX*8), AX
	PREFETCHT0 (AX)
	PREFETCHT0 (AX)(DX*1)
	INCQ       CX
	JNZ        next

done:
	RET
