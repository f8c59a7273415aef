package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/testbed/lab"
)

const minSize = 64

// Flood is a rate that no sender reaches.
const Flood = 1_000_000_000

// directions lists, for each name, the ways that packets take in turn.
var directions = map[string][2]gtpu.Direction{
	"":         {gtpu.Downlink, gtpu.Uplink},
	"both":     {gtpu.Downlink, gtpu.Uplink},
	"downlink": {gtpu.Downlink, gtpu.Downlink},
	"uplink":   {gtpu.Uplink, gtpu.Uplink},
}

// Options describe a population and its traffic.
type Options struct {
	Sessions int
	// Rate is packets a second, both directions together. With 0, packets go as
	// fast as they come back.
	Rate int
	// Size is the subscribers' IP packets' in bytes, or "imix".
	Size string
	// Direction is downlink, uplink, or by default both.
	Direction string
	// Zipf, if not 0, is the exponent by which few subscribers get most packets.
	Zipf float64
	// Churn is how many sessions a second are deleted and added anew.
	Churn int
	// Family is ipv4, ipv6 or mixed.
	Family string
	// QFI, if not 0, is every session's. Otherwise they differ, and a third have none, as in LTE.
	QFI uint8
	// Timeline keeps counts for each millisecond.
	Timeline bool
	// PFCP, if it has a gateway, makes the sessions in place of the cluster's API.
	PFCP PFCPOptions
}

// Check reports what is wrong with the options.
func (o Options) Check() error {
	_, err := o.sizes()
	_, knownDirection := directions[o.Direction]
	switch {
	case o.Sessions < 1 || o.Sessions > MaxSessions:
		return fmt.Errorf("--sessions must be from 1 to %d", MaxSessions)
	case o.Rate < 0 || o.Churn < 0 || o.Rate > Flood || o.Churn > 1e9:
		return errors.New("--rate and --churn must be from 0 to 1000000000")
	case o.Churn > 0 && o.Sessions < 2:
		return errors.New("--churn needs at least 2 sessions")
	case !(o.Zipf >= 0 && o.Zipf <= 10):
		return errors.New("--zipf must be from 0 to 10")
	case !slices.Contains([]string{"ipv4", "ipv6", "mixed"}, o.Family):
		return errors.New("--family must be ipv4, ipv6 or mixed")
	case o.PFCP.SMF.IsValid() && !o.PFCP.Gateway.IsValid():
		return errors.New("--smf goes with --pfcp")
	case !knownDirection:
		return errors.New("--direction must be downlink, uplink or both")
	case o.QFI > 63:
		return errors.New("--qfi must be from 1 to 63")
	}
	return err
}

func (o Options) sizes() ([]uint16, error) {
	if o.Size == "imix" {
		return []uint16{64, 64, 64, 64, 64, 64, 64, 576, 576, 576, 576, 1500}, nil
	}
	size, err := strconv.Atoi(o.Size)
	if err != nil || size < minSize || size > lab.MTU {
		return nil, fmt.Errorf("--size must be imix, or from %d to %d", minSize, lab.MTU)
	}
	return []uint16{uint16(size)}, nil
}

func (o Options) population() []subscriber {
	subscribers := make([]subscriber, o.Sessions)
	for i := range subscribers {
		s := &subscribers[i]
		s.who = profileOf(i, o.Family)
		s.who.qfi = cmp.Or(o.QFI, s.who.qfi)
	}
	return subscribers
}

// control makes and ends a Load's sessions: an operator, or an SMF.
type control interface {
	create(ctx context.Context) error
	// replace runs beside the traffic, which leaves these subscribers' grants alone.
	replace(ctx context.Context, indices []int) replacement
	missing(ctx context.Context) (int, error)
	close(deleting bool) error
}

// Load is a population of subscribers with sessions in a gateway.
type Load struct {
	options     Options
	control     control
	endpoint    *endpoint
	subscribers []subscriber
	popularity  []float64 // cumulative, for Zipf

	// SMF is nil unless the sessions are made over PFCP.
	SMF *SMF
	// SetupTime is how long the sessions took to create.
	SetupTime time.Duration
}

// NewLoad creates the sessions.
func NewLoad(ctx context.Context, testbed lab.Testbed, options Options) (*Load, error) {
	if err := options.Check(); err != nil {
		return nil, err
	}
	l := &Load{options: options, subscribers: options.population()}
	var err error
	if options.PFCP.Gateway.IsValid() {
		l.SMF, err = newSMF(ctx, testbed, l)
		l.control = l.SMF
	} else {
		l.control, err = newOperator(ctx, testbed, l)
	}
	if err != nil {
		return nil, err
	}
	if options.Zipf > 0 {
		total := 0.0
		for rank := range options.Sessions {
			total += math.Pow(float64(rank+1), -options.Zipf)
			l.popularity = append(l.popularity, total)
		}
	}
	begun := time.Now()
	err = l.control.create(ctx)
	l.SetupTime = time.Since(begun)
	if err == nil {
		driver, openErr := testbed.OpenWire()
		if err = openErr; err == nil {
			l.endpoint = newEndpoint(driver)
			return l, nil
		}
	}
	return nil, errors.Join(err, l.Close(true))
}

// IDs lists the sessions' IDs. Traffic must not be churning them.
func (l *Load) IDs() []string {
	ids := make([]string, len(l.subscribers))
	for i := range ids {
		ids[i] = l.subscribers[i].id
	}
	return ids
}

// Missing counts the acknowledged sessions that the gateway no longer has as they were.
func (l *Load) Missing(ctx context.Context) (int, error) { return l.control.missing(ctx) }

// Close ends the load, and deletes its sessions if asked to.
func (l *Load) Close(deleting bool) error {
	err := l.control.close(deleting)
	if l.endpoint != nil {
		err = errors.Join(err, l.endpoint.driver.Close())
	}
	return err
}

func (l *Load) pick() int {
	if l.popularity == nil {
		return rand.IntN(len(l.subscribers))
	}
	index, _ := slices.BinarySearch(l.popularity, rand.Float64()*l.popularity[len(l.popularity)-1])
	return index
}
