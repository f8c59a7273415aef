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
	// reloadInterval is how often the node looks for renewed credentials.
	reloadInterval = time.Second
	// maxConnections is the most open connections that each listener may have. Further connections
	// wait in the kernel's backlog.
	maxConnections = 4096
)

// tlsState holds a node's TLS credentials, and counts and logs the connections and calls that were refused.
type tlsState struct {
	credentials *pki.Credentials       // nil if no listener uses TLS
	refused     *prometheus.CounterVec // by reason
	// refusedConnectionLog is rate-limited, since anyone can cause a failed handshake at will.
	refusedConnectionLog zerolog.Logger
	// refusedCallLog has a rate limit of its own, so that a flood of handshakes cannot hide refused calls from the audit.
	refusedCallLog zerolog.Logger
}

// rateLimited returns a logger that drops all but a few lines in each period.
func rateLimited(log zerolog.Logger) zerolog.Logger {
	return log.Sample(&zerolog.BurstSampler{Burst: 5, Period: 10 * time.Second})
}

// setUpTLS loads the node's credentials, and replaces host's listeners and dialer with ones that use mutual TLS
// where conf requires it. It also limits the connections of every listener.
func setUpTLS(conf *config.Node, host *Host) (*tlsState, error) {
	credentials, err := conf.Credentials()
	if err != nil {
		return nil, fmt.Errorf("%w\n`bricksctl cert issue %s --role node` makes a certificate; tls.plaintext does without", err, conf.Name)
	}
	refused := prometheus.CounterOpts{Name: "bricks_api_refused_total", Help: "Connections and calls that were not let in."}
	s := &tlsState{
		credentials:          credentials,
		refused:              prometheus.NewCounterVec(refused, []string{"reason"}),
		refusedConnectionLog: rateLimited(host.Log),
		refusedCallLog:       rateLimited(host.Log),
	}
	for _, reason := range []string{"handshake", "certificate", "role"} {
		s.refused.WithLabelValues(reason) // so that each series exists from the start, at 0
	}
	// protect admits only certificates with one of the roles, and offers the protocols by ALPN.
	protect := func(name string, listener net.Listener, roles []pki.Role, protocols ...string) net.Listener {
		listener = netutil.LimitListener(listener, maxConnections)
		if !conf.RequiresTLS(name) {
			return listener
		}
		return credentials.WrapListener(
			listener,
			pki.ListenerPolicy{Roles: roles, Protocols: protocols, Refused: func(from net.Addr, err error) {
				s.refused.WithLabelValues("handshake").Inc()
				s.refusedConnectionLog.Warn().Str("listener", name).Stringer("from", from).Err(err).Msg("refused a connection")
			}},
		)
	}
	host.Peer = protect("peers", host.Peer, []pki.Role{pki.Node})
	host.API = protect("api", host.API, pki.Roles, pki.HTTP2)
	host.Metrics = protect("metrics", host.Metrics, pki.Roles)
	host.Status = protect("status", host.Status, pki.Roles)
	if host.Dial == nil {
		host.Dial = ribpartition.DialTCP
	}
	if conf.RequiresTLS("peers") {
		host.Dial = credentials.WrapDial(host.Dial)
	}
	return s, nil
}

// reloadCredentials takes up renewed credentials from their files, until ctx ends. Without TLS it returns at once.
func (s *tlsState) reloadCredentials(ctx context.Context, log zerolog.Logger) {
	if s.credentials == nil {
		return
	}
	lastError := "" // so that an error which persists is logged only once
	for pause.For(ctx, reloadInterval) {
		changed, err := s.credentials.Reload()
		switch {
		case changed:
			lastError = ""
			identity := s.credentials.Identity()
			log.Info().Str("serial", identity.Serial).Time("expires", identity.Expires).Msg("took up new credentials")
		case err == nil:
			lastError = ""
		case err.Error() != lastError:
			lastError = err.Error()
			log.Error().Err(err).Msg("keeping the credentials read before")
		}
	}
}

// collectors returns the metrics of the refusals and, with TLS, of the certificate's expiry.
func (s *tlsState) collectors() []prometheus.Collector {
	if s.credentials == nil {
		return []prometheus.Collector{s.refused}
	}
	expiry := prometheus.GaugeOpts{Name: "bricks_certificate_expiry_timestamp_seconds", Help: "When the node's certificate ends."}
	return []prometheus.Collector{s.refused, prometheus.NewGaugeFunc(expiry, func() float64 {
		return float64(s.credentials.Identity().Expires.Unix())
	})}
}
