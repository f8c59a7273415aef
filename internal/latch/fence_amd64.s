#include "textflag.h"

// func increment(count *atomic.Uint64)
TEXT ·increment(SB), NOSPLIT, $0-8
	MOVQ count+0(FP), AX
	INCQ (AX)
	RET
