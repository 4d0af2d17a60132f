# shellcheck shell=bash disable=SC2034 # The other scripts use these names.
# Where the cluster's programs, files and addresses are.

BIN=${EBB_CACHE:-$HOME/.cache/ebb}/bin
STATE=${EBB_CLUSTER_DIR:-/var/tmp/ebb-cluster}
MARKER=$STATE/.ebb-cluster
PKI=$STATE/pki
PATH=$BIN:$PATH
KUBERNETES_PROGRAMS=(kube-apiserver kube-controller-manager kube-scheduler kubelet kube-proxy)

HUB=ebb-hub
ADMIN_CONFIG=$STATE/kubeconfig

# The cluster has addresses of one family alone. One that is up has its family written in its marker.
FAMILY=$(cat "$MARKER" 2>/dev/null || echo "${EBB_CLUSTER_FAMILY:-IPv4}")
if [ "$FAMILY" = IPv6 ]; then
  MACHINE_PREFIX=fd00:200::
  MACHINE_PREFIX_BITS=64
  HUB_HOST="[${MACHINE_PREFIX}1]"
  SERVICE_RANGE=fd00:96::/112
  API_SERVICE_ADDRESS=fd00:96::1
  POD_RANGE=fd00:244::/48
  DNS_RECORD_TYPE=aaaa
  pod_range_of() { echo "fd00:244:0:${1#n}::/64"; }
else
  MACHINE_PREFIX=10.200.0.
  MACHINE_PREFIX_BITS=24
  HUB_HOST=${MACHINE_PREFIX}1
  SERVICE_RANGE=10.96.0.0/16
  API_SERVICE_ADDRESS=10.96.0.1
  POD_RANGE=10.244.0.0/16
  DNS_RECORD_TYPE=a
  pod_range_of() { echo "10.244.${1#n}.0/24"; }
fi
HUB_ADDRESS=${MACHINE_PREFIX}1
API_PORT=6443

home_of() { echo "$STATE/nodes/$1"; }
namespace_of() { echo "ebb-$1"; }
address_of() { echo "$MACHINE_PREFIX$((100 + ${1#n}))"; }

all_nodes() { [ ! -d "$STATE/nodes" ] || find "$STATE/nodes" -mindepth 1 -maxdepth 1 -printf '%f\n' | sort -V; }

has_cgroup_v2() { [ -e /sys/fs/cgroup/cgroup.controllers ]; }

require_nodes() {
  local node
  for node in "$@"; do
    [[ $node =~ ^n[0-9]+$ && -d $(home_of "$node") ]] || die "there is no node '$node'"
  done
}

die() {
  echo "$(basename "$0"): $*" >&2
  exit 1
}
