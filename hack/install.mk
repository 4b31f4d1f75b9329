# REGISTRY and TAG count only on make's command line, so that nothing is pushed
# because of a variable in the environment.
REGISTRY :=
TAG := $(shell awk '$$1 == "appVersion:" { print $$2 }' charts/sdjwt-operator/Chart.yaml)
ARCHS ?= amd64 arm64
KUBECTL ?= kubectl
NODES ?= 3

.PHONY: image chart install deploy e2e

image: ## Build the image into bin/*.tar, or push it to REGISTRY=…; also takes TAG and ARCHS
	@REGISTRY='$(REGISTRY)' TAG='$(TAG)' ARCHS='$(ARCHS)' LDFLAGS='$(LDFLAGS)' hack/image.sh

chart: ## Package the Helm chart as bin/sdjwt-operator-VERSION.tgz
	@hack/kube.sh helm
	@bin/kube/helm package charts/sdjwt-operator --app-version '$(TAG)' --destination bin

install: ## Apply the CRDs to your current cluster
	$(KUBECTL) apply --server-side -k config/crd

deploy: ## Apply config/default to your current cluster, with the image of REGISTRY and TAG
	@mkdir -p bin/deploy
	@printf 'resources: [../../config/default]\nimages: [{name: sdjwt-operator, newName: "%s", newTag: "%s"}]\n' \
		'$(if $(REGISTRY),$(REGISTRY:/=)/)sdjwt-operator' '$(TAG)' >bin/deploy/kustomization.yaml
	$(KUBECTL) apply --server-side -k bin/deploy

e2e: ## Install and use it on a throwaway node that runs pods; needs Linux and root
	@VERSION='$(VERSION)' TAG='$(TAG)' TESTS='$(TESTS)' NODES='$(NODES)' hack/e2e/run.sh $(TESTFLAGS)
