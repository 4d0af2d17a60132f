# shellcheck shell=bash
# A node's machine: its settings, its power switch and its destruction. `node-init` is what it boots.

configure_node() { # NODE
  local node=$1 home
  home=$(home_of "$node")
  mkdir "$home/cni"
  install -D "$HERE/network-volume" "$home/drivers/ebb~network-volume/network-volume"
  cat >"$home/cni/pods.conflist" <<END
{
  "cniVersion": "1.0.0",
  "name": "pods",
  "plugins": [{
    "type": "bridge", "bridge": "pods", "isDefaultGateway": true, "hairpinMode": true,
    "ipam": {"type": "host-local", "subnet": "$(pod_range_of "$node")"}
  }]
}
END
  # The OOM settings here and in node-init let a node run without CAP_SYS_RESOURCE.
  cat >"$home/containerd.toml" <<END
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "$PAUSE_IMAGE"
disable_apparmor = true
restrict_oom_score_adj = true
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "/usr/lib/cni"
conf_dir = "$home/cni"
END
  cat >"$home/kubelet.yaml" <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {x509: {clientCAFile: $PKI/ca.crt}}
clusterDomain: cluster.local
clusterDNS: [$HUB_ADDRESS]
resolvConf: ""
volumePluginDir: $home/drivers
nodeLeaseDurationSeconds: 12
# A renewed Secret reaches a pod within this time.
syncFrequency: 10s
oomScoreAdj: 0
failCgroupV1: false
failSwapOn: false
# The disk is the developer's, however full, and an image that is collected cannot be pulled again.
evictionHard: {memory.available: 100Mi, nodefs.available: 1Gi, imagefs.available: 1Gi}
imageGCHighThresholdPercent: 100
END
}

# The Node object may still say Ready from before the plug was pulled, so this asks the kubelet too.
is_serving() { # NODE
  in_hub kubectl --request-timeout 5s get --raw "/api/v1/nodes/$1/proxy/healthz" &&
    in_hub kubectl wait --for condition=Ready --timeout 10s "node/$1"
}

power_on() { # NODE...
  local node booted=()
  for node in "$@"; do
    heal_link "$node"
    ! pid_of "$node" >/dev/null || continue
    start_daemon "$node" "$(namespace_of "$node")" \
      unshare --pid --kill-child --mount-proc --mount --propagation private --ipc --uts "$HERE/node-init" "$node"
    booted+=("$node")
  done
  for node in "${booted[@]}"; do await "$node to be Ready" is_serving "$node"; done
}

# The cable goes first, so that peers get no reset from the dying processes: only silence.
# The page cache survives, so this cannot show a missing fsync.
power_off() { # NODE
  cut_link "$1"
  stop_daemon "$1"
}

# The Node and its PersistentVolumes stay in the API, as they do when real hardware burns.
destroy() { # NODE
  local home
  home=$(home_of "$1")
  power_off "$1"
  rm -rf "${home:?}"/{volumes,system}
}

in_node() { # NODE COMMAND...
  nsenter --all --target "$(pgrep -P "$(pid_of "$1")")" "${@:2}"
}

remove_cgroups() { # NODE
  local list group
  list=$(home_of "$1")/cgroups
  [ -e "$list" ] || return 0
  while read -r group; do
    [ ! -d "$group" ] || await "$group to empty" find "$group" -depth -type d -delete
  done <"$list"
}
