//go:build deploy

package deploytests

import (
	"bytes"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/backup"
	"github.com/bricks/bricks/internal/pki"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

// awkwardRegion has characters that YAML, HTML, Jinja or a shell might mangle.
const awkwardRegion = `a: "b" <script> {{x}} $(y) 東🙂`

// TestOperator follows a cluster through its life. Each step builds on the ones before.
func TestOperator(t *testing.T) {
	s := openSite(t)
	for _, step := range []struct {
		name string
		take func(site)
	}{
		{"package", site.installByHand},
		{"deploy", site.deploy},
		{"again", site.deployAgain},
		{"settings", site.changeSettingsAndRenew},
		{"services", site.setServices},
		{"mistakes", site.refuseMistakes},
		{"upgrade", site.upgrade},
		{"broken", site.upgradeToABrokenPackage},
		{"backup", site.backUp},
		{"drill", site.drill},
		{"watchdog", site.freeze},
		{"membership", site.removeAndAdd},
		{"authority", site.changeAuthority},
		{"rebuilt", site.installARebuiltPackage},
		{"drivers", site.changeDrivers},
		{"reboot", site.reboot},
	} {
		if !t.Run(step.name, func(t *testing.T) { step.take(site{s.Lab, t, s.dir}) }) {
			return
		}
	}
}

func (s site) installByHand() {
	h := s.host("n1")
	h.sh("dpkg --install /srv/" + filepath.Base(s.deb("1.0.0")))
	h.sh("systemctl start bricks-node")
	if state := h.service("ActiveState") + " " + h.service("UnitFileState"); state != "inactive disabled" {
		s.t.Errorf("with no configuration, the node is %s", state)
	}
	h.sh("systemd-analyze verify /usr/lib/systemd/system/bricks-node.service")
	h.sh("systemd-analyze security --threshold 25 bricks-node")
	mustBeClean(s.t, h.sh("cd / && epcsim run --nodes 4 --sessions 100 --duration 1s -o json 2>/dev/null"))

	h.sh("mkdir /var/lib/bricks && touch /var/lib/bricks/data")
	mustHave(s.t, h.sh("dpkg --purge bricks"), "Kept the sessions")
	h.sh("test ! -e /usr/bin/bricks-node && rm /var/lib/bricks/data && rmdir /var/lib/bricks")
}

func (s site) deploy() {
	s.set("bricks", "bricks_package", s.deb("1.0.0"))
	s.set("n2", "bricks_region", "!unsafe '"+awkwardRegion+"'")
	s.playbook("deploy.yml")
	if region := s.mustBeHealthy(4).Node("n2").Region; region != awkwardRegion {
		s.t.Errorf("the region became %q", region)
	}
	s.withoutLoss(func() {
		for _, h := range s.hosts() {
			mustHave(s.t, h.sh("cat /proc/"+h.service("MainPID")+"/status"), "CapEff:\t0000000000803000")
			h.sh(`test "$(stat -c %U /proc/` + h.service("MainPID") + `)" = bricks && test -z "$(find / -xdev -name ca.key)"`)
			eventually(s.t, "systemd shows the node serving", func() bool { return h.service("StatusText") == "serving" })
		}
	})
	readOnly := func(args ...string) (string, error) {
		args = append(args, "--tls", s.path("ansible/credentials/read-only"), "--server", lab.APIAddress("n1"))
		return s.asOperator(exec.Command(s.path("operator/usr/bin/bricksctl"), args...))
	}
	_, err := readOnly("status")
	check(s.t, err)
	if printed, err := readOnly("node", "drain", "n1"); err == nil {
		s.t.Errorf("the read-only credentials drained a node: %s", printed)
	}
}

func (s site) deployAgain() {
	for _, args := range [][]string{nil, {"--check"}} {
		if printed := s.playbook("deploy.yml", args...); strings.Count(printed, " changed=0 ") != 4 {
			s.t.Errorf("something changed:\n%s", printed)
		}
	}
}

func (s site) changeSettingsAndRenew() {
	dir := s.path("ansible/credentials/nodes/n3")
	run(s.t, s.path("operator/usr/bin/bricksctl"), "cert", "renew", dir, "--ca", s.path("ansible/credentials/ca"), "--days", "5")
	due, err := pki.Load(dir)
	check(s.t, err)
	s.set("bricks", "bricks_settings", `{gtpu_addresses: [198.18.0.1, "2001:db8::1"], repair_after: 20s, standby: true}`)
	s.restartingOnly(nil, func() { s.playbook("deploy.yml") })

	if settings := s.mustBeHealthy(4).Settings; settings["repair_after"] != "20s" || settings["protected"] != "" {
		s.t.Errorf("the settings are %v", settings)
	}
	renewed, err := pki.Load(dir)
	check(s.t, err)
	if !renewed.Identity().Expires.After(due.Identity().Expires.AddDate(0, 6, 0)) {
		s.t.Errorf("the certificate still ends on %v", renewed.Identity().Expires)
	}
	mustHave(s.t, s.host("n3").sh("cat /etc/bricks/tls/tls.crt"), run(s.t, "cat", filepath.Join(dir, "tls.crt")))
	s.unset("bricks", "bricks_settings")
}

func (s site) setServices() {
	const six = `"2001:DB8:3:0::1": {backends: {"2001:db8:2::2": 1}, affinity: connection, idle_timeout: 1h}`
	s.set("bricks", "bricks_services", "{198.18.3.1: {backends: {198.18.2.2: 2, 198.18.2.3: 0}, check_port: 80}, "+six+"}")
	s.playbook("deploy.yml", "--limit", "n1")
	if got := s.mustBeHealthy(4).Services; len(got) != 2 || got[0].Backends[0].GetWeight() != 2 || got[0].GetCheckPort() != 80 ||
		got[1].IdleSeconds != 3600 {
		s.t.Errorf("the services are %v", got)
	}
	s.set("bricks", "bricks_services", "{"+six+"}")
	s.playbook("deploy.yml", "--limit", "n1")
	mustHave(s.t, s.playbook("deploy.yml", "--limit", "n1"), " changed=0 ")
	if got := s.mustBeHealthy(4).Services; len(got) != 1 || got[0].Affinity != api.AffinityConnection {
		s.t.Errorf("the services are %v", got)
	}
}

func (s site) refuseMistakes() {
	s.restartingOnly(nil, func() {
		s.playbookFails("authority is not in", "deploy.yml", "-e", "bricks_credentials_dir="+s.t.TempDir())
		s.set("n4", "bricks_log_level", "loud")
		s.playbookFails("log_level: choose one of", "deploy.yml", "--limit", "n4")
		s.unset("n4", "bricks_log_level")
		s.playbookFails("only metrics and status", "deploy.yml", "-e", `{"bricks_plaintext": ["api"]}`)
		s.playbookFails("Name one of", "drill.yml", "-e", "bricks_node=n9")
		s.playbookFails("ECMP", "remove-node.yml", "-e", "bricks_node=n4")
	})
	s.mustBeHealthy(4)
}

func (s site) upgrade() {
	next := s.deb("1.1.0")
	s.restartingOnly(nil, func() { s.host("n2").sh("dpkg --install /srv/" + filepath.Base(next)) })
	s.set("bricks", "bricks_package", next)
	s.withoutLoss(func() { mustHave(s.t, s.playbook("upgrade.yml"), "bricksctl node drain", "bricksctl node resume") })
	s.mustBeHealthy(4)
	for _, h := range s.hosts() {
		mustHave(s.t, h.runningVersion(), "1.1.0")
	}
}

// repack makes a package of 1.1.0's files, once edit has changed them.
func (s site) repack(name string, edit func(tree string)) string {
	tree, path := s.t.TempDir(), s.path("dist/"+name+".deb")
	run(s.t, "dpkg-deb", "--raw-extract", s.deb("1.1.0"), tree)
	edit(tree)
	run(s.t, "dpkg-deb", "-Znone", "--build", tree, path)
	return path
}

// brokenDeb returns a package whose node passes its checks, and then does not start.
func (s site) brokenDeb() string {
	return s.repack("broken", func(tree string) {
		control := filepath.Join(tree, "DEBIAN/control")
		write(s.t, control, regexp.MustCompile(`Version: .*`).ReplaceAllString(run(s.t, "cat", control), "Version: 1.2.0")+"\n")
		write(s.t, filepath.Join(tree, "usr/bin/bricks-node"), "#!/bin/sh\n[ $# -gt 0 ] || { echo broken on purpose; exit 1; }\n")
	})
}

func (s site) upgradeToABrokenPackage() {
	broken := "bricks_package=" + s.brokenDeb()
	s.withoutLoss(func() {
		s.restartingOnly([]string{"n1"}, func() {
			s.playbookFails("broken on purpose", "upgrade.yml", "-e", broken)
			for _, h := range s.hosts()[1:] {
				mustHave(s.t, h.sh("bricks-node --version"), "1.1.0")
			}
			s.playbookFails("not healthy", "upgrade.yml")
			s.playbook("deploy.yml", "--limit", "n1")
		})
	})
	s.mustBeHealthy(4)
	mustHave(s.t, s.host("n1").runningVersion(), "1.1.0")
}

func (s site) backUp() {
	s.withoutLoss(func() { s.playbook("backup.yml") })
	files, _ := filepath.Glob(s.path("ansible/backups/*.backup"))
	if len(files) == 0 {
		s.t.Fatal("there is no backup")
	}
	content, err := os.ReadFile(files[len(files)-1])
	check(s.t, err)
	if _, saved, err := backup.Read(bytes.NewReader(content)); err != nil || len(saved) != sessions {
		s.t.Errorf("%d sessions in the backup: %v", len(saved), err)
	}
}

func (s site) drill() {
	s.restartingOnly([]string{"n2"}, func() {
		tally := s.underTraffic(func() {
			mustHave(s.t, s.playbook("drill.yml", "-e", "bricks_node=n2"), "stood in for n2", "and 1000 without it")
		})
		if tally.Wrong > 0 || tally.Lost > tally.Sent/10 {
			s.t.Errorf("%+v", tally)
		}
	})
	s.mustBeHealthy(4)
}

func (s site) freeze() {
	h := s.host("n3")
	h.sh("systemctl kill --signal STOP bricks-node")
	eventually(s.t, "systemd restarts the node", func() bool { return h.service("NRestarts") != "0" })
	mustHave(s.t, h.sh("journalctl --unit bricks-node"), "Watchdog timeout")
	s.await((*api.Status).GetHealthy)
}

func (s site) removeAndAdd() {
	s.withoutLoss(func() {
		check(s.t, s.Route(s.Nodes()[:3]))
		remove := func() {
			s.playbook("remove-node.yml", "-e", "bricks_node=n4", "-e", "bricks_unrouted=true")
			s.mustBeHealthy(3)
			s.host("n4").sh("test ! -e /etc/bricks/tls && ls /var/lib/bricks.removed-*/node.json && ! systemctl is-enabled bricks-node")
		}
		remove()
		s.host("n4").sh("mkdir /etc/bricks/tls && systemctl enable bricks-node") // as a run that is cut short leaves it
		remove()

		elsewhere := s.t.TempDir()
		s.playbookFails("There is no authority", "add-node.yml", "-e", "bricks_node=n4", "-e", "bricks_credentials_dir="+elsewhere)
		s.playbookFails("There is no authority", "deploy.yml", "--limit", "n4", "-e", "bricks_credentials_dir="+elsewhere)
		if made, _ := os.ReadDir(elsewhere); len(made) > 0 {
			s.t.Errorf("a refused run made %v", made)
		}

		s.playbook("add-node.yml", "-e", "bricks_node=n4")
		check(s.t, s.Route(s.Nodes()))
		s.mustBeHealthy(4)
		s.await(func(status *api.Status) bool { return status.Node("n4").Sessions > 0 })
	})
}

// changeAuthority takes the steps of docs/security.md, and so shuts out a copy of the admin's credentials.
func (s site) changeAuthority() {
	credentials, ctl, lost := s.path("ansible/credentials"), s.path("operator/usr/bin/bricksctl"), s.t.TempDir()
	take := func(step string) {
		run(s.t, "sh", "-c", `cd "$1" && `+step, ctl, credentials)
		s.playbook("deploy.yml")
		wanted := run(s.t, "cat", filepath.Join(credentials, "ca/ca.crt"))
		for _, h := range s.hosts() {
			if trusted := h.sh("cat /etc/bricks/tls/ca.crt"); trusted != wanted {
				s.t.Fatalf("after %s, %s trusts:\n%s", step, h.name, trusted)
			}
		}
	}
	useLost := func() (string, error) {
		return s.asOperator(exec.Command(ctl, "settings", "--tls", lost, "--server", lab.APIAddress("n1")))
	}
	s.restartingOnly(nil, func() {
		take(`"$0" cert init --ca new && cat new/ca.crt >>ca/ca.crt`)
		check(s.t, os.CopyFS(lost, os.DirFS(filepath.Join(credentials, "admin"))))
		take("cp new/ca.crt alone.crt && cat ca/ca.crt >>new/ca.crt && mv ca old && mv new ca")
		if printed, err := useLost(); err != nil {
			s.t.Errorf("the old authority lost its trust a step early: %s", printed)
		}
		take("mv alone.crt ca/ca.crt && rm -r old")
	})
	if _, err := useLost(); err == nil {
		s.t.Error("the old authority is still trusted")
	}
	s.mustBeHealthy(4)
}

// installARebuiltPackage uses n3, which changeDrivers restarts with the inventory's package anyway.
func (s site) installARebuiltPackage() {
	const added = "/usr/share/bricks/rebuilt"
	rebuilt := s.repack("rebuilt", func(tree string) { write(s.t, filepath.Join(tree, added), "rebuilt\n") })
	s.restartingOnly([]string{"n3"}, func() { s.playbook("deploy.yml", "--limit", "n3", "-e", "bricks_package="+rebuilt) })
	s.host("n3").sh("test -e " + added)
	s.mustBeHealthy(4)
}

// changeDrivers gives DPDK virtual devices and no huge pages, which a container cannot have.
func (s site) changeDrivers() {
	s.host("n4").sh("mount -o remount,rw /sys && mkdir -p /sys/module") // which DPDK insists on, and systemd-nspawn leaves out
	s.set("n3", "bricks_driver", "afxdp")
	s.set("n4", "bricks_driver", "dpdk")
	s.set("n4", "bricks_package", s.deb("1.1.0", "DPDK=dpdk"))
	s.set("n4", "bricks_cpus", "[1]")
	s.set("n4", "bricks_huge_pages_mib", "0")
	s.set("n4", "bricks_dpdk_arguments", `[--no-pci, --no-huge, --no-shconf, -m, "96",
  "--vdev=net_af_packet1,iface=eth1", "--vdev=net_af_packet2,iface=eth2", "--vdev=net_af_packet3,iface=eth3"]`)
	s.set("n4", "bricks_links", `
  access: {device: net_af_packet1, addresses: [198.18.10.14/24, "2001:db8:10::14/64"], gateways: [198.18.10.1, "2001:db8:10::1"]}
  core: {device: net_af_packet2, addresses: [198.18.20.14/24, "2001:db8:20::14/64"], gateways: [198.18.20.1, "2001:db8:20::1"]}
  interconnect: {device: net_af_packet3, addresses: [198.18.30.14/24]}`)
	s.restartingOnly([]string{"n3", "n4"}, func() { s.withoutLoss(func() { s.playbook("deploy.yml") }) })
	s.mustBeHealthy(4)
	mustHave(s.t, s.host("n3").sh("ip link show eth1"), "prog/xdp")
	h := s.host("n4")
	mustHave(s.t, h.sh("cat /proc/"+h.service("MainPID")+"/maps"), "librte_net_af_packet")
	mustHave(s.t, h.sh("cat /proc/"+h.service("MainPID")+"/task/*/status"), "Cpus_allowed_list:\t1\n")
}

func (s site) reboot() {
	h := s.host("n3")
	s.withoutLoss(func() {
		h.shutDown()
		h.boot()
		s.await((*api.Status).GetHealthy)
	})
}

func TestPortableTarballs(t *testing.T) {
	testenv.NeedPrograms(t, "make", "dpkg-deb", "tar")
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		dir := t.TempDir()
		run(t, "make", "-C", "..", "package", "VERSION=1.0.0", "ARCH="+arch, "DIST="+dir)
		mustHave(t, run(t, "dpkg-deb", "--field", filepath.Join(dir, "bricks_1.0.0_"+arch+".deb")), "Architecture: "+arch,
			"Depends: passwd\n")
		run(t, "tar", "-C", dir, "--strip-components", "1", "--no-overwrite-dir",
			"-xf", filepath.Join(dir, "bricks_1.0.0_linux_"+arch+".tar.gz"))
		for _, program := range programs {
			file, err := elf.Open(filepath.Join(dir, "bin", program))
			check(t, err)
			if libraries, _ := file.ImportedLibraries(); file.Machine != machine || len(libraries) > 0 {
				t.Errorf("%s for %s is for %v, and needs %v", program, arch, file.Machine, libraries)
			}
			check(t, file.Close())
		}
	}
}
