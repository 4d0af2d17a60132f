# Programs and build products live here, outside the checkout.
CACHE ?= $(HOME)/.cache/ebb
IMAGE ?= ebb:0.1.0

export EBB_CACHE := $(CACHE)
export CARGO_TARGET_DIR := $(CACHE)/target
export EBB_BINARY := $(CARGO_TARGET_DIR)/release/ebb
export PATH := $(CACHE)/bin:$(PATH)

E2E := cargo test --locked --workspace --test
SCRIPTS := .ci/run e2e/cluster/chassis e2e/cluster/cluster e2e/cluster/install e2e/cluster/node-init e2e/cluster/lib/*.sh

.PHONY: test lint unit embedded kubernetes kubernetes-existing bench-memory bench-repair bench-jobs static image crds
# The Kubernetes tests mostly wait, so the others run beside them.
test: static
	e2e/cluster/install linters aws bmcs prometheus cluster
	cargo test --locked --workspace --no-run
	$(MAKE) --jobs 2 --output-sync=target --assume-old=static kubernetes embedded unit lint

lint:
	e2e/cluster/install linters
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	shellcheck $(SCRIPTS)
	helm lint --strict charts/ebb
	test -z "$$(gofmt -l e2e/cluster/coredns)"
	e2e/cluster/install vet

unit:
	cargo test --locked --workspace --lib --bins

embedded: static
	e2e/cluster/install aws bmcs prometheus
	$(E2E) embedded -- --test-threads 4

kubernetes: static
	e2e/cluster/install cluster bmcs prometheus
	e2e/cluster/cluster run $(E2E) kubernetes -- --test-threads 1

# On the cluster in KUBECONFIG, which must be able to pull IMAGE. See docs/testing.md.
kubernetes-existing: static
	e2e/cluster/install clients
	EBB_TEST_IMAGE=$(IMAGE) $(E2E) kubernetes -- --test-threads 1 --exact story::the_story

bench-memory: static
	cargo build --locked --workspace --example memory
	$(CARGO_TARGET_DIR)/debug/examples/memory

bench-repair: static
	e2e/cluster/install cluster
	cargo build --locked --workspace --example repair
	e2e/cluster/cluster run e2e/cluster/cluster exec $(CARGO_TARGET_DIR)/debug/examples/repair

# FIGURES may name some of placement, stealing, disk, admission and check.
bench-jobs: static
	e2e/cluster/install aws
	cargo build --locked --workspace --example jobs
	$(CARGO_TARGET_DIR)/debug/examples/jobs $(FIGURES)

# One file that needs no library, so that it runs in any image.
static:
	cargo rustc --locked --release --package ebb --bin ebb -- -C target-feature=+crt-static

image:
	docker build --tag $(IMAGE) .

crds:
	cargo build --workspace --example generate
	$(CARGO_TARGET_DIR)/debug/examples/generate crds charts/ebb/files
