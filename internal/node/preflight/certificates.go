package preflight

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/pki"
)

const renewWithin = 30 * 24 * time.Hour

// checkCertificate's commands need the authority, which should not be on a node. So they are advice, and no Fix.
func (c *checker) checkCertificate() {
	const subject = "tls.dir"
	if c.TLS.Dir == "" {
		return
	}
	dir, _ := filepath.Abs(c.TLS.Dir)
	issue := "where the authority is, run `bricksctl cert issue " + quote(c.Name) + " --role node --ca CA_DIR --out DIR`, and copy DIR here"
	if !c.checkWay(subject, filepath.Join(dir, pki.KeyFile)) {
		return
	}
	for _, name := range []string{pki.AuthorityFile, pki.CertificateFile, pki.KeyFile} {
		path := filepath.Join(dir, name)
		if !exists(path) {
			c.report(Error, subject, "%s is missing; %s", path, issue)
			return
		}
		c.checkAccess(subject, path, unix.R_OK)
	}
	key := filepath.Join(dir, pki.KeyFile)
	if info, err := os.Stat(key); err == nil && info.Mode()&0o007 != 0 {
		c.report(Warning, subject, "%s is open to every user", key).fix("chmod", "o=", key)
	}
	credentials, err := pki.Load(dir)
	if errors.Is(err, fs.ErrPermission) {
		return // reported above
	} else if err != nil {
		c.report(Error, subject, "%v; for a new one, %s", err, issue)
		return
	}
	switch holder := credentials.Identity(); {
	case holder.Role != pki.Node || holder.Name != c.Name:
		c.report(Error, subject, "the certificate is for %s %q, not node %q; %s", holder.Role, holder.Name, c.Name, issue)
	case time.Until(holder.Expires) < renewWithin:
		c.report(Warning, subject, "the certificate expires on %s; run `bricksctl cert renew %s --ca CA_DIR`",
			holder.Expires.Format(time.DateOnly), quote(dir))
	}
}
