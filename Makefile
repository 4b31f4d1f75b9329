export CGO_ENABLED ?= 0

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
LDFLAGS := -s -w -X github.com/sdjwt-operator/sdjwt-operator/internal/version.stamped=$(VERSION)

.PHONY: help demo quick test build kube lint generate bench fuzz

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-10s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

demo: kube build ## Issue, present and verify on a throwaway cluster; KEEP=1 leaves it running
	@go build -o bin/demo ./hack/demo && exec bin/demo

quick: ## Run the tests that need no server
	@hack/quick.sh

test: kube ## Run the unit and envtest suites
	go test -timeout 30m $(TESTFLAGS) ./...

build: ## Build sdjwt-operator, sdjwt-sidecar, sdjwt and kubectl-sdjwt into bin/
	@echo "Building the programs. The first time takes a few minutes."
	@go build -ldflags '$(LDFLAGS)' -o bin/ ./cmd/...
	@ln -sf sdjwt bin/kubectl-sdjwt

kube: ## Put etcd, kube-apiserver and kubectl in bin/kube/
	@hack/kube.sh kube-apiserver etcd kubectl

lint: ## Run go vet and golangci-lint on all code
	@hack/tool.sh golangci-lint
	go vet -tags e2e,interop,bench ./...
	bin/tools/golangci-lint run
	cd hack/image && go vet ./... && ../../bin/tools/golangci-lint run
	cd test/recipes && go vet ./... && ../../bin/tools/golangci-lint run

generate: ## Write deep copies, CRDs, roles and what is rendered from them
	hack/generate.sh

bench: kube build ## Measure each figure beside its floor
	hack/bench.sh

fuzz: kube ## Run the fuzz targets that match FUZZ, each for FUZZTIME
	hack/fuzz.sh

include hack/install.mk
