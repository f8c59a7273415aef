GO      ?= go
TOOLS   := $(CURDIR)/.tools
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LDFLAGS  = -X github.com/bricks/bricks/internal/cli.Version=$(VERSION)

# One setting for every step lets them share compiled packages.
export GOFLAGS += -trimpath

# DPDK is built in when pkg-config finds it; `make build DPDK=` leaves it out.
DPDK  ?= $(shell pkg-config --exists libdpdk 2>/dev/null && echo dpdk)
BUILD  = CGO_ENABLED=$(if $(DPDK),1,0) $(GO) build -tags '$(DPDK)' -ldflags '$(LDFLAGS)'

GOLANGCI_VERSION := v2.15.0
LINT             := $(TOOLS)/$(GOLANGCI_VERSION)/golangci-lint
FUZZ_TIME        ?= 30s

.PHONY: build demo test lint packages bench fuzz generate clean

build:
	$(BUILD) -o bin/bricks-node ./cmd/node
	$(BUILD) -o bin/bricksctl ./cmd/bricksctl
	$(BUILD) -o bin/epcsim ./cmd/epcsim

demo: build
	bin/epcsim demo

# Packages run one at a time: the clusters' tests each want the machine to themselves.
test: lint
	scripts/as-root.sh $(GO) test -race -tags dpdk -p 1 -timeout 20m ./...

lint: packages $(LINT)
	CGO_ENABLED=0 $(GO) vet ./...
	CGO_ENABLED=0 GOARCH=arm64 $(GO) vet ./keyhash/ ./gpt/... ./partialfib/ ./internal/prefetch/
	$(GO) vet -race -tags dpdk ./...
	CGO_ENABLED=0 $(LINT) run
	$(LINT) run --build-tags dpdk ./internal/port/dpdk/
	cd tools && $(LINT) run

packages:
	scripts/install-packages.sh

$(LINT):
	GOBIN=$(@D) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

# `make bench BENCH=--quick` takes small sizes, and BENCH=pipeline runs one part again.
bench: build
	bin/epcsim bench all --out dist/bench $(BENCH); status=$$?; \
	$(GO) run -C tools ./plots $(CURDIR)/dist/bench && exit $$status

fuzz:
	@grep -r --include='*_test.go' -o '^func Fuzz[A-Za-z]*' . | sed 's|/[^/]*:func | |' | while read -r package target; do \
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
