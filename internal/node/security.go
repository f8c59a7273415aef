package node

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"
	"golang.org/x/net/netutil"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/internal/pki"
	"github.com/bricks/bricks/ribpartition"
)

const (
	reloadInterval = time.Second
	// maxConnections is for each listener. More wait in the kernel's backlog.
	maxConnections = 4096
)

// security is a node's credentials, and the count of what they kept out.
type security struct {
	credentials *pki.Credentials // nil without TLS
	refused     *prometheus.CounterVec
	// noisy is for what a stranger can cause at will.
	noisy zerolog.Logger
	// refusedCalls is sampled apart, or a stranger's noise could hide them from the audit.
	refusedCalls zerolog.Logger
}

func sampled(log zerolog.Logger) zerolog.Logger {
	return log.Sample(&zerolog.BurstSampler{Burst: 5, Period: 10 * time.Second})
}

// secure puts host's listeners, and its dialling, behind TLS where config says so.
func secure(conf *config.Node, host *Host) (*security, error) {
	credentials, err := conf.Credentials()
	if err != nil {
		return nil, fmt.Errorf(
			"%w\n`bricksctl cert issue %s --role node` makes a certificate; tls.plaintext does without",
			err,
			conf.Name,
		)
	}
	s := &security{
		credentials:  credentials,
		noisy:        sampled(host.Log),
		refusedCalls: sampled(host.Log),
		refused: prometheus.NewCounterVec(
			prometheus.CounterOpts{
				Name: "bricks_api_refused_total",
				Help: "Connections and calls that were not let in.",
			},
			[]string{"reason"},
		),
	}
	for _, reason := range []string{"handshake", "certificate", "role"} {
		s.refused.WithLabelValues(reason)
	}
	guard := func(name string, listener net.Listener, roles []pki.Role, protocols ...string) net.Listener {
		if listener = netutil.LimitListener(listener, maxConnections); !conf.Guards(name) {
			return listener
		}
		return credentials.Guard(listener, pki.Gate{Roles: roles, Protocols: protocols, Refused: func(from net.Addr, err error) {
			s.refused.WithLabelValues("handshake").Inc()
			s.noisy.Warn().Str("listener", name).Stringer("from", from).Err(err).Msg("refused a connection")
		}})
	}
	host.Peer, host.API = guard("peers", host.Peer, []pki.Role{pki.Node}), guard("api", host.API, pki.Roles, pki.HTTP2)
	host.Metrics, host.Status = guard("metrics", host.Metrics, pki.Roles), guard("status", host.Status, pki.Roles)
	if host.Dial == nil {
		host.Dial = ribpartition.DialTCP
	}
	if conf.Guards("peers") {
		host.Dial = credentials.Secure(host.Dial)
	}
	return s, nil
}

// follow takes up renewed files until ctx ends.
func (s *security) follow(ctx context.Context, log zerolog.Logger) {
	for complaint := ""; s.credentials != nil && pause.For(ctx, reloadInterval); {
		switch changed, err := s.credentials.Reload(); {
		case changed:
			holder := s.credentials.Identity()
			log.Info().Str("serial", holder.Serial).Time("expires", holder.Expires).Msg("took up new credentials")
			fallthrough
		case err == nil:
			complaint = ""
		case err.Error() != complaint:
			complaint = err.Error()
			log.Error().Err(err).Msg("keeping the credentials read before")
		}
	}
}

func (s *security) collectors() []prometheus.Collector {
	if s.credentials == nil {
		return []prometheus.Collector{s.refused}
	}
	expiry := prometheus.GaugeOpts{Name: "bricks_certificate_expiry_timestamp_seconds", Help: "When the node's certificate ends."}
	return []prometheus.Collector{s.refused, prometheus.NewGaugeFunc(expiry, func() float64 {
		return float64(s.credentials.Identity().Expires.Unix())
	})}
}
