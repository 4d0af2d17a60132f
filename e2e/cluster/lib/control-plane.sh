# shellcheck shell=bash
# etcd, the API server, the controller manager, the scheduler and CoreDNS, all in the hub's namespace.
# The system's components share the administrator's certificate; pods get service accounts and RBAC.

new_certificate() { # NAME SUBJECT [OPENSSL_OPTION...]
  local name=$1 subject=$2 output
  shift 2
  output=$(openssl req -x509 -days 30 -noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj "$subject" \
    -keyout "$PKI/$name.key" -out "$PKI/$name.crt" "$@" 2>&1) || die "openssl: $output"
}

make_credentials() {
  local leaf=(-CA "$PKI/ca.crt" -CAkey "$PKI/ca.key" -addext basicConstraints=CA:FALSE)
  new_certificate ca /CN=ebb-test-cluster
  new_certificate admin /O=system:masters/CN=admin "${leaf[@]}"
  new_certificate api /CN=api "${leaf[@]}" \
    -addext "subjectAltName=IP:$HUB_ADDRESS,IP:$API_SERVICE_ADDRESS,DNS:kubernetes.default.svc"
  openssl ecparam -name prime256v1 -genkey -noout -out "$PKI/tokens.key"
  install -m 600 /dev/stdin "$ADMIN_CONFIG" <<END
apiVersion: v1
kind: Config
current-context: ebb-test
contexts: [{name: ebb-test, context: {cluster: ebb-test, user: admin}}]
clusters: [{name: ebb-test, cluster: {server: "https://$HUB_HOST:$API_PORT", certificate-authority: $PKI/ca.crt}}]
users: [{name: admin, user: {client-certificate: $PKI/admin.crt, client-key: $PKI/admin.key}}]
END
}

ETCD=http://127.0.0.1:2379

start_api() {
  start_daemon apiserver "$HUB" kube-apiserver \
    --etcd-servers "$ETCD" \
    --advertise-address "$HUB_ADDRESS" --secure-port "$API_PORT" \
    --service-cluster-ip-range "$SERVICE_RANGE" \
    --authorization-mode Node,RBAC \
    --enable-admission-plugins OwnerReferencesPermissionEnforcement \
    --client-ca-file "$PKI/ca.crt" \
    --tls-cert-file "$PKI/api.crt" --tls-private-key-file "$PKI/api.key" \
    --kubelet-client-certificate "$PKI/admin.crt" --kubelet-client-key "$PKI/admin.key" \
    --kubelet-preferred-address-types InternalIP \
    --service-account-issuer https://kubernetes.default.svc \
    --service-account-key-file "$PKI/tokens.key" --service-account-signing-key-file "$PKI/tokens.key"
  await "the API server" in_hub kubectl get --raw /readyz

  start_daemon controller-manager "$HUB" kube-controller-manager --kubeconfig "$ADMIN_CONFIG" --leader-elect=false \
    --root-ca-file "$PKI/ca.crt" --service-account-private-key-file "$PKI/tokens.key" \
    --node-monitor-period 2s --node-monitor-grace-period 15s
}

# The controller manager goes too, or it would take the silence for the death of every machine.
interrupt_api() { # SECONDS
  stop_daemon controller-manager
  stop_daemon apiserver
  sleep "$1"
  start_api
}

start_control_plane() {
  make_credentials
  # etcd shares a disk with every storage node, and its syncs would queue behind theirs.
  start_daemon etcd "$HUB" etcd --data-dir "$STATE/etcd" --unsafe-no-fsync \
    --listen-client-urls "$ETCD" --advertise-client-urls "$ETCD"
  start_api
  start_daemon scheduler "$HUB" kube-scheduler --kubeconfig "$ADMIN_CONFIG" --leader-elect=false
  start_dns 30
}

# kubeadm's CoreDNS remembers an answer for 30 s, also that a name does not exist.
start_dns() { # CACHE_SECONDS
  local cache=
  [[ $1 =~ ^[0-9]{1,3}$ ]] || die "SECONDS must be from 0 to 999, not '$1'"
  [ "$1" = 0 ] || cache="cache $1"
  stop_daemon dns
  cat >"$STATE/Corefile" <<END
cluster.local {
  bind $HUB_ADDRESS
  kubernetes cluster.local {
    kubeconfig $ADMIN_CONFIG
    ttl $1
  }
  $cache
}
END
  start_daemon dns "$HUB" coredns -conf "$STATE/Corefile"
  await "the DNS server" in_hub busybox nslookup "-type=$DNS_RECORD_TYPE" kubernetes.default.svc.cluster.local "$HUB_ADDRESS"
}

stop_control_plane() {
  local daemon
  for daemon in dns scheduler controller-manager apiserver etcd; do stop_daemon "$daemon"; done
}
