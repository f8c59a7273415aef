GO      ?= go
TOOLS   := $(CURDIR)/.tools
VERSION ?= $(shell scripts/version.sh)
LDFLAGS  = -X github.com/bricks/bricks/internal/cli.Version=$(VERSION)

# One setting for every step lets them share compiled packages.
export GOFLAGS += -trimpath

# DPDK is built in when pkg-config finds it; `make build DPDK=` leaves it out.
DPDK  ?= $(shell pkg-config --exists libdpdk 2>/dev/null && echo dpdk)
BUILD  = CGO_ENABLED=$(if $(DPDK),1,0) $(GO) build -tags '$(DPDK)' -ldflags '$(LDFLAGS)'

GOLANGCI_VERSION := v2.15.0
LINT             := $(TOOLS)/$(GOLANGCI_VERSION)/golangci-lint
NFPM_VERSION     := v2.48.0
NFPM             := $(TOOLS)/nfpm-$(NFPM_VERSION)/nfpm
FUZZ_TIME        ?= 30s

# The packages whose code depends on the CPU.
TABLES = ./keyhash ./gpt/... ./partialfib ./internal/base/latch ./internal/base/prefetch ./internal/base/simd

PREFIX   ?= /usr/local
BIN       = bin
DIST      = dist
HOST_ARCH = $(shell $(GO) env GOHOSTARCH)
ARCH      = $(HOST_ARCH)

.PHONY: build install package demo check test test-packages test-cpus test-compat test-clusters test-deploy release-programs lint packages bench fuzz generate clean

build:
	$(BUILD) -o $(BIN)/bricks-node ./cmd/bricks-node
	$(BUILD) -o $(BIN)/bricksctl ./cmd/bricksctl
	$(BUILD) -o $(BIN)/epcsim ./cmd/epcsim

install: build
	scripts/install.sh '$(BIN)' '$(BIN)' '$(PREFIX)' '$(DESTDIR)'

# The portable build, unless the command line has DPDK=dpdk.
package: DPDK =
package: $(NFPM)
	MAKE='$(MAKE)' NFPM='$(NFPM)' VERSION='$(VERSION)' ARCH='$(ARCH)' HOST_ARCH='$(HOST_ARCH)' DPDK='$(DPDK)' DIST='$(DIST)' scripts/package.sh

$(NFPM):
	GOBIN='$(@D)' $(GO) install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

demo: build
	bin/epcsim demo

# The quick loop. It needs only Go, and leaves out the tests of whole clusters and of packaging.
check:
	@unformatted=$$(gofmt -l $$($(GO) list -f '{{.Dir}}' ./...) tools | sort -u); \
		[ -z "$$unformatted" ] || { echo "gofmt would change:"; echo "$$unformatted"; exit 1; }
	$(GO) vet ./...
	$(GO) test -vet=off $$($(GO) list ./... | grep -v -e /cluster-tests -e /deploy-tests)

# The clusters' tests come last, and alone: beside other work, their drills lose packets.
test: export GOFLAGS += -gcflags=all=-dwarf=false
test: export BRICKS_NO_SKIP = 1
test:
	$(MAKE) -j2 packages $(LINT)
	$(MAKE) -j2 --output-sync lint test-packages test-cpus test-compat release-programs
	$(MAKE) test-clusters

test-packages:
	scripts/as-root.sh $(GO) test -race -vet=off -tags dpdk $$($(GO) list ./... | grep -v /cluster-tests)

# arm64 runs the portable code. An emulated Haswell faults on any AVX-512 in the AVX2 kernels.
test-cpus: TEST_ON_HASWELL = CGO_ENABLED=0 GOARCH=amd64 $(GO) test -exec 'qemu-x86_64 -cpu Haswell-v2,check=off'
test-cpus:
	CGO_ENABLED=0 GOARCH=arm64 $(GO) test -exec qemu-aarch64 $(TABLES) ./gtpu ./internal/inet ./internal/dataplane
	$(TEST_ON_HASWELL) ./internal/base/simd -level avx2
	$(TEST_ON_HASWELL) -run 'Kernel|Released' $(TABLES)

# Compares the exported Go API and the .proto files with those of every release.
test-compat:
	$(GO) test -C tools -vet=off ./compat
	for commit in $$(scripts/release.sh list); do \
		released=$$(scripts/release.sh source $$commit) && $(GO) run -C tools ./compat "$$released" '$(CURDIR)' || exit 1; \
	done

# The upgrade test starts from the latest release's programs. They are built here, since
# the build may download modules, and as-root.sh may leave the test without a network.
release-programs:
	GO='$(GO)' scripts/release.sh bin

test-clusters: release-programs
	scripts/as-root.sh $(GO) test -race -vet=off -tags dpdk -timeout 20m ./cluster-tests

# Boots four Debian hosts, and so needs root. DEPLOY has flags for `go test`.
test-deploy:
	scripts/install-packages.sh deploy
	$(GO) test -tags deploy -count 1 -timeout 60m -v ./deploy-tests $(DEPLOY)

# Each other setting of cgo or -race here would compile and vet every dependency once more.
lint: export GOGC = 400
lint: packages $(LINT)
	$(GO) vet -tags deploy,record ./...
	CGO_ENABLED=0 GOARCH=arm64 $(GO) vet $(TABLES)
	$(GO) vet -tags dpdk ./...
	$(LINT) run --build-tags deploy,record
	$(LINT) run --build-tags dpdk ./internal/dataplane/port/dpdk/ ./internal/testbed/dpdktables/
	cd tools && $(LINT) run
	scripts/lint-ansible.sh

packages:
	scripts/install-packages.sh
	scripts/fetch-promtool.sh '$(TOOLS)'

$(LINT):
	GOGC=400 GOBIN=$(@D) $(GO) install -ldflags=-w github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

# `make bench BENCH=--quick` takes small sizes, and BENCH=pipeline runs one part again.
bench: build
	bin/epcsim bench all --out dist/bench $(BENCH); status=$$?; \
	$(GO) run -C tools ./plots $(CURDIR)/dist/bench && exit $$status

fuzz:
	@grep -r --exclude-dir=.tools --include='*_test.go' -o '^func Fuzz[A-Za-z]*' . | sed 's|/[^/]*:func | |' | while read -r package target; do \
		echo "$$package $$target"; \
		$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZ_TIME) -fuzzminimizetime 10x $$package || exit 1; \
	done

generate:
	GOBIN=$(TOOLS) $(GO) install github.com/bufbuild/buf/cmd/buf@v1.75.0
	GOBIN=$(TOOLS) $(GO) install google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
	GOBIN=$(TOOLS) $(GO) install google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2
	PATH=$(TOOLS):$$PATH buf generate
	$(GO) generate ./...

clean:
	rm -rf bin dist
