# shellcheck shell=bash
# Images without a registry: a folder becomes an archive, which running nodes import at once and
# the others when they boot. The script that makes the archive also makes the images of a release.

PAUSE_IMAGE=localhost/pause:test

load_image() { # IMAGE FOLDER [ENTRYPOINT [USER]]
  local image=$1 archive node
  archive=$STATE/images/${image//[^a-zA-Z0-9.]/_}.tar
  "$HERE/../../release/image" "$archive" "$@"
  for node in $(all_nodes); do
    ! pid_of "$node" >/dev/null || in_node "$node" ctr -n k8s.io images import "$archive" >/dev/null
  done
}

# Debian's static busybox goes by the name that the examples use.
load_base_images() {
  local root=$STATE/busybox applet
  mkdir -p "$root/bin"
  mkdir -m 1777 "$root/tmp"
  cp "$(command -v busybox)" "$root/bin/busybox"
  for applet in $(busybox --list); do [ "$applet" = busybox ] || ln -s busybox "$root/bin/$applet"; done
  load_image docker.io/library/busybox:stable "$root"
  printf '#!/bin/sh\ntrap exit TERM\nsleep inf &\nwait\n' | install /dev/stdin "$root/pause"
  load_image "$PAUSE_IMAGE" "$root" /pause
}
