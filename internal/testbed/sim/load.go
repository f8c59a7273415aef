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

// minSize is the smallest packet size that can be asked for, in bytes.
const minSize = 64

// Flood is a rate that no sender reaches, so packets go as fast as they can be sent.
const Flood = 1_000_000_000

// directions gives, for each value of Options.Direction, the two directions between which packets alternate.
var directions = map[string][2]gtpu.Direction{
	"":         {gtpu.Downlink, gtpu.Uplink},
	"both":     {gtpu.Downlink, gtpu.Uplink},
	"downlink": {gtpu.Downlink, gtpu.Downlink},
	"uplink":   {gtpu.Uplink, gtpu.Uplink},
}

// Options describe a Load: its subscribers and their traffic.
type Options struct {
	Sessions int
	// Rate is packets a second, both directions together. With 0, a fixed number of packets is
	// kept in flight, so they are sent as fast as the gateway returns them.
	Rate int
	// Size is the size of the subscribers' IP packets in bytes, or "imix".
	Size string
	// Direction is downlink, uplink, or by default both.
	Direction string
	// Zipf, if not 0, is the exponent of a Zipf distribution, by which few subscribers get most packets.
	Zipf float64
	// Churn is how many sessions a second are deleted and added anew.
	Churn int
	// Family is ipv4, ipv6 or mixed.
	Family string
	// QFI, if not 0, is the QFI of every session. Otherwise QFIs vary, and a third of the sessions
	// have none, as in LTE.
	QFI uint8
	// Timeline keeps counts for each millisecond.
	Timeline bool
	// PFCP, if it names a gateway, has the sessions made over PFCP and not through the cluster's API.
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

// sizes returns the packet sizes from which each packet's size is drawn at random.
func (o Options) sizes() ([]uint16, error) {
	if o.Size == "imix" {
		// This is the simple IMIX: small, medium and large packets in the ratio 7:4:1.
		return []uint16{64, 64, 64, 64, 64, 64, 64, 576, 576, 576, 576, 1500}, nil
	}
	size, err := strconv.Atoi(o.Size)
	if err != nil || size < minSize || size > lab.MTU {
		return nil, fmt.Errorf("--size must be imix, or from %d to %d", minSize, lab.MTU)
	}
	return []uint16{uint16(size)}, nil
}

// newSubscribers returns the subscribers, with no sessions yet.
func (o Options) newSubscribers() []subscriber {
	subscribers := make([]subscriber, o.Sessions)
	for i := range subscribers {
		s := &subscribers[i]
		s.profile = profileOf(i, o.Family)
		s.profile.qfi = cmp.Or(o.QFI, s.profile.qfi)
	}
	return subscribers
}

// sessionControl creates and deletes a Load's sessions. It is an apiControl or an SMF.
type sessionControl interface {
	// create gives every subscriber its first session.
	create(ctx context.Context) error
	// replace deletes the sessions of some subscribers, and creates new ones. It runs concurrently
	// with the traffic, which does not change these subscribers' sessions meanwhile.
	replace(ctx context.Context, indices []int) replacement
	// missing implements Load.Missing.
	missing(ctx context.Context) (int, error)
	// close disconnects from the gateway, after deleting the sessions if asked to.
	close(deleting bool) error
}

// Load is a population of subscribers with sessions in a gateway.
type Load struct {
	options     Options
	control     sessionControl
	endpoint    *endpoint
	subscribers []subscriber
	popularity  []float64 // the subscribers' cumulative Zipf weights; nil for a uniform choice

	// SMF is nil unless the sessions are made over PFCP.
	SMF *SMF
	// SetupTime is how long the sessions took to create.
	SetupTime time.Duration
}

// NewLoad creates the subscribers' sessions in the gateway, and attaches to the testbed's network.
func NewLoad(ctx context.Context, testbed lab.Testbed, options Options) (*Load, error) {
	if err := options.Check(); err != nil {
		return nil, err
	}
	l := &Load{options: options, subscribers: options.newSubscribers()}
	var err error
	if options.PFCP.Gateway.IsValid() {
		l.SMF, err = newSMF(ctx, testbed, l)
		l.control = l.SMF
	} else {
		l.control, err = newAPIControl(ctx, testbed, l)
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
	const deleting = true // a Load that cannot start leaves no sessions behind
	if err != nil {
		return nil, errors.Join(err, l.Close(deleting))
	}
	driver, err := testbed.OpenWire()
	if err != nil {
		return nil, errors.Join(err, l.Close(deleting))
	}
	l.endpoint = newEndpoint(driver)
	return l, nil
}

// IDs lists the IDs of the API sessions. It must not be called while traffic with churn runs.
func (l *Load) IDs() []string {
	ids := make([]string, len(l.subscribers))
	for i := range ids {
		ids[i] = l.subscribers[i].id
	}
	return ids
}

// Missing counts the acknowledged sessions that the gateway no longer has as they were.
func (l *Load) Missing(ctx context.Context) (int, error) { return l.control.missing(ctx) }

// Close ends the Load. If deleting is true it deletes the sessions, and otherwise it leaves them in the gateway.
func (l *Load) Close(deleting bool) error {
	err := l.control.close(deleting)
	if l.endpoint != nil {
		err = errors.Join(err, l.endpoint.driver.Close())
	}
	return err
}

// pickSubscriber draws the index of the next packet's subscriber.
func (l *Load) pickSubscriber() int {
	if l.popularity == nil {
		return rand.IntN(len(l.subscribers))
	}
	index, _ := slices.BinarySearch(l.popularity, rand.Float64()*l.popularity[len(l.popularity)-1])
	return index
}
