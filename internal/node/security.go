package node

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"
	"golang.org/x/net/netutil"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/pki"
	"github.com/bricks/bricks/ribpartition"
)

const (
	reloadInterval = time.Second
	// maxConnections is for each listener. More wait in the kernel's backlog.
	maxConnections = 4096
)

// Listeners names those that tls.plaintext may list.
var Listeners = []string{"api", "peers", "metrics", "status"}

// TLS says where a node's credentials are, and which listeners do without them.
type TLS struct {
	Dir       string   `yaml:"dir,omitempty"`
	Plaintext []string `yaml:"plaintext,omitempty,flow"`
}

// exposed reports whether a listener reaches beyond this machine.
func (c *Config) exposed(listener string) bool {
	beyond := func(address string) bool {
		parsed, _ := netip.ParseAddrPort(address)
		return !parsed.Addr().IsLoopback()
	}
	if listener == "peers" {
		return slices.ContainsFunc(c.Members, func(m Member) bool { return beyond(m.Address) })
	}
	return beyond(map[string]string{"api": c.Listen.API, "metrics": c.Listen.Metrics, "status": c.Listen.Status}[listener])
}

// guards reports whether a listener takes only TLS. Those that can change something
// do so on loopback too, or every user of the machine would be an admin.
func (c *Config) guards(listener string) bool {
	changes := listener == "api" || listener == "peers"
	return !slices.Contains(c.TLS.Plaintext, listener) && (c.exposed(listener) || changes && c.TLS.Dir != "")
}

func (c *Config) checkTLS(f *findings) {
	for i, listener := range c.TLS.Plaintext {
		c.TLS.Plaintext[i] = strings.ToLower(listener)
		f.unless(
			slices.Contains(Listeners, c.TLS.Plaintext[i]),
			"tls.plaintext",
			"%q is none of %s",
			listener,
			strings.Join(Listeners, ", "),
		)
	}
	if !slices.ContainsFunc(Listeners, c.guards) {
		c.TLS.Dir = ""
	} else if c.TLS.Dir == "" {
		c.TLS.Dir = pki.NodeDir
	}
}

// Credentials loads this node's. It returns nil for a node that needs none.
func (c *Config) Credentials() (*pki.Credentials, error) {
	if c.TLS.Dir == "" {
		return nil, nil
	}
	credentials, err := pki.Load(c.TLS.Dir)
	if err == nil {
		if holder := credentials.Identity(); holder.Role != pki.Node || holder.Name != c.Name {
			err = fmt.Errorf("the certificate in %s is for the %s %q, not the node %q", c.TLS.Dir, holder.Role, holder.Name, c.Name)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("tls.dir: %w", err)
	}
	return credentials, nil
}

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
func secure(config *Config, host *Host) (*security, error) {
	credentials, err := config.Credentials()
	if err != nil {
		return nil, fmt.Errorf(
			"%w\n`bricksctl cert issue %s --role node` makes a certificate; tls.plaintext does without",
			err,
			config.Name,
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
		if listener = netutil.LimitListener(listener, maxConnections); !config.guards(name) {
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
	if config.guards("peers") {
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
