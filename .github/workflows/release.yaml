# A tag such as v0.2.0 publishes a release. A run that is started by hand only builds. See docs/releasing.md.
name: Release

on:
  push:
    tags: ["v[0-9]*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        include:
          - {architecture: amd64, runner: ubuntu-24.04}
          - {architecture: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    # The Dockerfile builds in this image too, so both link the same C library.
    container: rust:1.95-bookworm
    timeout-minutes: 90
    env:
      ARCHITECTURE: ${{ matrix.architecture }}
      CACHE: /cache
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Check the version
        if: github.event_name == 'push'
        run: release/check-version "${GITHUB_REF_NAME#v}"
      - name: Install jq
        run: |
          apt-get update
          apt-get install --yes --no-install-recommends jq
      - name: Build the archive and the image
        run: make archive image-archive PROFILE=dist
      - name: Run the demo with the program that will ship
        run: /cache/dist/ebb/ebb demo
      - name: Name the files
        run: |
          mkdir -p out/assets out/images
          cp /cache/dist/ebb.tar.gz "out/assets/ebb-linux-$ARCHITECTURE.tar.gz"
          cp /cache/image/ebb.tar "out/images/$ARCHITECTURE.tar"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.architecture }}
          path: out
          if-no-files-found: error

  # Nothing is shipped for macOS, but its users build the command from the release's source.
  macos:
    runs-on: macos-15
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Install Rust
        run: rustup toolchain install 1.95 --profile minimal
      - name: Build and start the command
        run: cargo +1.95 run --locked --package ebb -- plan -f examples/seven-machines.yaml

  publish:
    if: github.event_name == 'push'
    needs: [build, macos]
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    permissions:
      contents: write # for the release's page
      packages: write # for the image and the chart
      id-token: write # for the certificate that signs them
    defaults:
      run:
        # Only a login shell has micromamba's programs in its PATH.
        shell: bash --login -eo pipefail {0}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v4
        with:
          path: out
          merge-multiple: true
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-name: release
          create-args: cosign=3.0.4 kubernetes-helm=4.2.0 skopeo=1.22.0 syft=1.44.0
      # skopeo, Helm and cosign all read Docker's file of credentials.
      - name: Log in to the registry
        env:
          GH_TOKEN: ${{ github.token }}
        run: docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
      - name: Push the image and the chart
        run: release/publish "${GITHUB_REF_NAME#v}" "ghcr.io/${GITHUB_REPOSITORY_OWNER,,}" out/images out/assets
      - name: Sign everything
        run: release/sign out/assets
      - name: Draft the release's page
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes out/assets/*
