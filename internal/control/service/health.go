package service

import (
	"context"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// A back end's health changes after so many checks in a row.
const upAfter, downAfter = 2, 3

const storePatience = 5 * time.Second

// streaks has each door's run of answers, or below 0 of silences.
type streaks map[link.Endpoint]int

func doorOf(s *api.Service, b *api.Backend) link.Endpoint {
	return link.Endpoint{Address: addrOf(b.Address), Port: uint16(s.GetCheckPort())}
}

// judge brings the back ends' health up to date, and calls changed for each that differs.
func (all streaks) judge(stored *Stored, changed func(*api.Service, *api.Backend)) {
	for _, s := range stored.Services {
		for _, b := range s.Backends {
			if streak := all[doorOf(s, b)]; b.Healthy && streak <= -downAfter || !b.Healthy && streak >= upAfter {
				b.Healthy = !b.Healthy
				changed(s, b)
			}
		}
	}
}

// checkHealth is for a serving node, so one that has lost its own core link accuses nobody.
func (k *Keeper) checkHealth(ctx context.Context) {
	for all := (streaks{}); ctx.Err() == nil; {
		all = k.knock(ctx, all)
		due := false
		all.judge(Of(k.RIB.Meta()), func(s *api.Service, b *api.Backend) {
			due = true
			k.Log.Warn().Str("service", s.Address).Str("backend", b.Address).Bool("healthy", b.Healthy).Msg("a back end's health changed")
		})
		if due {
			k.storeHealth(ctx, all)
		}
	}
}

func (k *Keeper) checks() bool { return first(k.Serving()) == k.RIB.Self() }

// knock is one round of checks.
func (k *Keeper) knock(ctx context.Context, before streaks) streaks {
	meta, after := k.RIB.Meta(), streaks{}
	for _, s := range Of(meta).Services {
		for _, b := range s.Backends {
			if door := doorOf(
				s,
				b,
			); door.Port != 0 && after[door] == 0 && k.checks() &&
				k.Forwarder.Order(ctx, link.ProbeTCP{Endpoint: door}) == nil {
				after[door] = min(before[door], 0) - 1
			}
		}
	}
	pause.For(ctx, settings.Of(meta.Settings).CheckInterval)
	for _, door := range link.Ask(k.Forwarder, link.TakeTCPAnswers{}) {
		if after[door] < 0 {
			after[door] = max(before[door], 0) + 1
		}
	}
	if !k.checks() {
		return nil
	}
	return after
}

func (k *Keeper) storeHealth(ctx context.Context, all streaks) {
	ctx, cancel := context.WithTimeout(ctx, storePatience)
	defer cancel()
	_, err := k.RIB.ChangeMeta(ctx, func(meta *ribpb.Meta) error {
		_, err := Change(meta, func(stored *Stored) error {
			all.judge(stored, func(*api.Service, *api.Backend) {})
			return nil
		})
		return err
	})
	if err != nil {
		k.Log.Warn().Err(err).Msg("cannot store the back ends' health yet")
	}
}
