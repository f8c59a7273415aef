package service

import (
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
)

// copyingForwarder answers CopyConnections with three parts, and records how far back each was to reach.
type copyingForwarder struct {
	link.Forwarder
	within []time.Duration
}

func (f *copyingForwarder) Answer(query link.Query) any {
	request := query.(link.CopyConnections)
	f.within = append(f.within, request.Within)
	return link.CopiedConnections{Part: []byte{1}, Next: request.From + 1, Done: request.From == 2}
}

// slowStream takes five seconds to send each part.
type slowStream struct{ Share_CopyConnectionsServer }

func (slowStream) Send(*Connections) error {
	time.Sleep(5 * time.Second) // on synctest's clock
	return nil
}

func TestEveryPartOfASlowCopyReachesBackToTheSameMoment(t *testing.T) {
	for _, want := range [][]time.Duration{
		{time.Second, 6 * time.Second, 11 * time.Second},
		{math.MaxInt64, math.MaxInt64, math.MaxInt64},
	} {
		synctest.Test(t, func(t *testing.T) {
			forwarder := &copyingForwarder{}
			keeper := &Keeper{node: Config{Forwarder: forwarder}}
			keeper.ready.Store(true)
			err := keeper.CopyConnections(&CopyRequest{WithinNanoseconds: int64(want[0])}, slowStream{})
			if err != nil || !slices.Equal(forwarder.within, want) {
				t.Errorf("the parts reached back %v (%v), want %v", forwarder.within, err, want)
			}
		})
	}
}
