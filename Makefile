# Programs and build products live here, outside the checkout.
CACHE ?= $(HOME)/.cache/ebb
IMAGE ?= ebb:0.2.0
FUZZ_SECONDS ?= 600
# The Cargo profile of the ebb that is packaged, tested and measured: release, or the fully optimised dist.
PROFILE ?= release

export EBB_CACHE := $(CACHE)
export CARGO_TARGET_DIR := $(CACHE)/target
export EBB_BINARY := $(CARGO_TARGET_DIR)/$(PROFILE)/ebb
export PATH := $(CACHE)/bin:$(PATH)

TEST := cargo test --locked --workspace
E2E := cargo test --locked --workspace --test
ARM_TEST := cargo test --locked --package ebb-core --lib --target aarch64-unknown-linux-gnu
PYTHON := $(CACHE)/python/bin
DIST := $(CACHE)/dist
IMAGE_FOLDER := $(CACHE)/image
SCRIPTS := .ci/run fuzz/run e2e/licences e2e/safeguards e2e/suites e2e/cluster/chassis e2e/cluster/cluster e2e/cluster/install e2e/cluster/network-volume e2e/cluster/node-init e2e/cluster/lib/*.sh \
	release/check-image release/check-version release/image release/publish release/sign

# These embedded tests need a program that not every machine has, such as the AWS CLI, curl or Prometheus.
TOOL_TESTS := access:: clients:: commands::a_key_cannot_write drivers::ipmi_ drivers::redfish_ drivers::awkward_bmcs \
	limits::what_is_past records::csv_rows release::the_archive release::alerts_ repair::repair_follows_prometheus \
	repair::a_prometheus s3::each_key_opens s3::trailers_ sickness::a_node_whose_disk_hangs story:: upgrade::
SKIP_TOOL_TESTS := $(addprefix --skip ,$(TOOL_TESTS))
# `make check` runs these embedded tests.
QUICK_TESTS := s3:: jobs:: fixtures:: past:: faults::a_node_that_was_paused faults::damage_that faults::after_all_processes

.PHONY: test check lint-rust lint unit embedded embedded-basic kubernetes kubernetes-losses kubernetes-platforms kubernetes-ipv6 kubernetes-existing bench bench-growth bench-releases bench-slow-node bench-pauses bench-scale bench-cluster bench-datasets bench-repair bench-jobs static image crds
.PHONY: simulator simulation soak campaign capacity history operations fuzz neon safeguards fixture spark from-git archive image-archive dist dashboards metrics
test:
	e2e/suites

# The quick loop. It uses debug builds, and installs nothing.
check: lint-rust unit
	cargo build --locked --workspace --bin ebb --bin simulate --test embedded
	EBB_BINARY=$(CARGO_TARGET_DIR)/debug/ebb $(E2E) embedded -- --test-threads 4 $(QUICK_TESTS) $(SKIP_TOOL_TESTS)
	$(CARGO_TARGET_DIR)/debug/simulate --first 1 --count 6

lint-rust:
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings

lint:
	e2e/cluster/install linters
	$(MAKE) lint-rust
	RUSTDOCFLAGS='-D warnings' cargo doc --locked --workspace --no-deps --document-private-items
	e2e/licences
	shellcheck $(SCRIPTS)
	actionlint .github/workflows/*.yaml
	release/check-image
	helm lint --strict charts/ebb
	$(PYTHON)/ruff format --no-cache --check .
	$(PYTHON)/ruff check --no-cache .
	$(PYTHON)/mypy --strict --cache-dir $(CACHE)/mypy charts/dashboards.py
	$(PYTHON)/python charts/dashboards.py --check
	test -z "$$(gofmt -l bench e2e)"
	e2e/cluster/install vet

# With --bins, the fuzz targets would run too, and never end.
unit:
	cargo test --locked --workspace --lib --bin ebb --bin simulate

embedded: dist
	e2e/cluster/install clients bmcs prometheus tools release-1
	$(E2E) embedded -- --test-threads 4
	unshare --mount --map-root-user $(E2E) embedded -- --ignored small_disks::

# The embedded tests that need nothing but Rust.
embedded-basic:
	cargo build --locked --profile $(PROFILE) --package ebb --bin ebb
	$(E2E) embedded -- --test-threads 4 $(SKIP_TOOL_TESTS)

# The upgrade's clients go through the pool's Service, so the tests run inside the cluster's network.
# TESTS may name some.
kubernetes: dist
	e2e/cluster/install cluster bmcs prometheus tools release-1
	$(E2E) kubernetes --no-run
	e2e/cluster/cluster run e2e/cluster/cluster exec $(E2E) kubernetes -- --test-threads 1 $(TESTS)

kubernetes-losses:
	$(MAKE) kubernetes TESTS="--ignored story::a_loss_while_staged story::two_losses_and_two_spares"

kubernetes-platforms:
	e2e/cluster/install sdks neighbours
	$(MAKE) kubernetes TESTS="--ignored platforms:: access:: argo_cd::"

kubernetes-ipv6:
	EBB_CLUSTER_FAMILY=IPv6 $(MAKE) kubernetes TESTS="--ignored --exact story::the_story"

operations: dist
	e2e/cluster/install cluster
	$(E2E) operations --no-run
	e2e/cluster/cluster run e2e/cluster/cluster exec $(E2E) operations -- --test-threads 1 --nocapture

history: static
	e2e/cluster/install history
	$(E2E) history --no-run
	unshare --net --map-root-user $(E2E) history -- --nocapture

# Naming ebb too gives the libraries the features that they have there, so they are built once.
simulator:
	cargo build --locked --release --config simulation/checks.toml --package ebb --package ebb-simulation --bin simulate

simulation: simulator
	$(CARGO_TARGET_DIR)/release/simulate --count 200

soak: simulator
	$(CARGO_TARGET_DIR)/release/simulate --count 10000

# ROUNDS and SEED may change it.
campaign: static
	$(E2E) embedded -- --ignored --nocapture metadata::campaign

capacity: static
	$(E2E) embedded -- --include-ignored --nocapture capacity::

fuzz:
	e2e/cluster/install fuzzer
	fuzz/run $(FUZZ_SECONDS)

# The erasure code's tests on an emulated ARM processor. The last line fails if the kernels' test was not among them.
neon: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER := aarch64-linux-gnu-gcc
neon: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER := qemu-aarch64
neon: export QEMU_LD_PREFIX ?= /usr/aarch64-linux-gnu
neon:
	e2e/cluster/install arm
	$(ARM_TEST) -- codec::
	$(ARM_TEST) -- codec:: --list | grep every_kernel_makes_any_members

# PROMISES may name some, by number.
safeguards:
	e2e/cluster/install tools
	e2e/safeguards $(PROMISES)

fixture: static
	$(E2E) embedded -- --ignored fixtures::write

spark: static
	e2e/cluster/install spark
	$(E2E) embedded -- --ignored clients::spark

# Installs the last commit as a user would, and runs the main job away from the checkout.
from-git:
	cargo install --locked --profile dist --force --git file://$(CURDIR) --root $(CACHE)/from-git ebb
	cd / && $(CACHE)/from-git/bin/ebb demo

# On the cluster in KUBECONFIG, which must be able to pull IMAGE. See docs/testing.md.
kubernetes-existing: dist
	e2e/cluster/install clients
	EBB_TEST_IMAGE=$(IMAGE) $(E2E) kubernetes -- --test-threads 1 --ignored --exact story::the_story

# PARTS may name some: see docs/comparison.md.
bench: static
	e2e/cluster/install peers
	cargo build --locked --profile $(PROFILE) --package ebb --package ebb-bench --bin compare --bin codec-speed
	unshare --net --map-root-user $(CARGO_TARGET_DIR)/$(PROFILE)/compare $(PARTS)

bench-growth:
	$(MAKE) bench PARTS="growth-objects growth-size"

bench-releases:
	e2e/cluster/install release-1
	$(MAKE) bench PARTS=releases

# OBJECTS may change it.
bench-pauses: static
	$(E2E) embedded -- --ignored --nocapture catch_up::pauses

bench-slow-node: static
	cargo build --locked --workspace --bin slow-node
	$(CARGO_TARGET_DIR)/debug/slow-node

bench-scale:
	cargo build --locked --profile $(PROFILE) --package ebb --package ebb-bench --bin scale
	$(CARGO_TARGET_DIR)/$(PROFILE)/scale

bench-cluster: dist
	e2e/cluster/install cluster
	cargo build --locked --workspace --bin cluster-job
	e2e/cluster/cluster run e2e/cluster/cluster exec $(CARGO_TARGET_DIR)/debug/cluster-job

# DATASETS may change their number.
bench-datasets: dist
	e2e/cluster/install cluster
	cargo build --locked --workspace --bin idle-datasets
	e2e/cluster/cluster run e2e/cluster/cluster exec $(CARGO_TARGET_DIR)/debug/idle-datasets $(DATASETS)

bench-repair: dist
	e2e/cluster/install cluster
	cargo build --locked --workspace --bin repair
	e2e/cluster/cluster run e2e/cluster/cluster exec $(CARGO_TARGET_DIR)/debug/repair

# FIGURES may name some of placement, stealing, disk, admission and check.
bench-jobs: static
	e2e/cluster/install aws
	cargo build --locked --workspace --bin jobs
	$(CARGO_TARGET_DIR)/debug/jobs $(FIGURES)

# One file that needs no library, so that it runs in any image.
static:
	cargo rustc --locked --profile $(PROFILE) --package ebb --bin ebb -- -C target-feature=+crt-static

# ebb.tar.gz with the program, its examples and its docs. To ship it, set PROFILE=dist.
archive: static
	rm -rf $(DIST) && mkdir -p $(DIST)/ebb
	cp -r $(EBB_BINARY) LICENSE README.md CONTRIBUTING.md SECURITY.md docs examples $(DIST)/ebb
	ln -s ebb $(DIST)/ebb/kubectl-ebb
	tar -C $(DIST) -czf $(DIST)/ebb.tar.gz ebb

# The archive, and ebb.tgz, the chart.
dist: archive
	e2e/cluster/install helm
	helm package charts/ebb --destination $(DIST) && mv $(DIST)/ebb-*.tgz $(DIST)/ebb.tgz

dashboards:
	e2e/cluster/install python
	$(PYTHON)/python charts/dashboards.py

metrics: dist
	e2e/cluster/install cluster prometheus tools
	EBB_UPDATE_DOCS=1 e2e/cluster/cluster run $(E2E) kubernetes -- --ignored --exact story::the_story

# The image for the architecture that Docker runs on.
image:
	docker build --tag $(IMAGE) .

# The same image without Docker, as ebb.tar. To ship it, set PROFILE=dist.
image-archive: static
	rm -rf $(IMAGE_FOLDER)
	install -D --mode 755 $(EBB_BINARY) $(IMAGE_FOLDER)/root/ebb
	release/image $(IMAGE_FOLDER)/ebb.tar $(IMAGE) $(IMAGE_FOLDER)/root /ebb 65532:65532

crds:
	cargo build --workspace --example generate
	$(CARGO_TARGET_DIR)/debug/examples/generate
