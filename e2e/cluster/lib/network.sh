# shellcheck shell=bash
# The cluster's network: a bridge in the hub's namespace, and a cable from it to each node's.
# Nothing joins these namespaces to the machine's own, so no packet can leave them.

in_hub() { KUBECONFIG=$ADMIN_CONFIG nsenter --net="/run/netns/$HUB" "$@"; }

# The namespace forwards packets. Its IPv6 addresses work at once, with no search for duplicates.
new_router() { # NAMESPACE
  ip netns add "$1"
  ip netns exec "$1" sysctl -qw net.ipv4.ip_forward=1
  [ "$FAMILY" = IPv4 ] || ip netns exec "$1" sysctl -qw net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
}

wire_hub() {
  new_router "$HUB"
  ip -netns "$HUB" -batch - <<END
link set lo up
link add switch type bridge
address add $HUB_ADDRESS/$MACHINE_PREFIX_BITS dev switch
link set switch up
route add $SERVICE_RANGE via $(address_of n0)
END
  in_hub sysctl -qew net.bridge.bridge-nf-call-iptables=0 net.bridge.bridge-nf-call-ip6tables=0
  printf 'nameserver %s\nsearch svc.cluster.local cluster.local\noptions ndots:5\n' "$HUB_ADDRESS" >"$STATE/resolv.conf"
}

wire_node() { # NODE HIGHEST_NUMBER
  local node=$1 namespace number
  namespace=$(namespace_of "$node")
  mkdir "$(home_of "$node")"
  new_router "$namespace"
  ip -netns "$HUB" -batch - <<END
link add $node type veth peer eth0 netns $namespace
link set $node master switch
route add $(pod_range_of "$node") via $(address_of "$node")
END
  {
    echo "link set lo up"
    echo "link set eth0 up"
    echo "address add $(address_of "$node")/$MACHINE_PREFIX_BITS dev eth0"
    echo "route add default via $HUB_ADDRESS"
    for number in $(seq 0 "$2"); do
      [ "n$number" = "$node" ] || echo "route add $(pod_range_of "n$number") via $(address_of "n$number")"
    done
  } | ip -netns "$namespace" -batch -
}

unwire() { [ ! -e "/run/netns/$1" ] || ip netns delete "$1"; }

cut_link() { ip -netns "$HUB" link set "$1" down; }
heal_link() { ip -netns "$HUB" link set "$1" up; }

# Drops all that pods send or are sent on their open connections to the API server, as when the server behind a load
# balancer's address has died. New connections work. Prints the client's address and port for each one.
strand_api_connections() {
  local client address protocol=ip
  [ "$FAMILY" = IPv4 ] || protocol=ip6
  in_hub nft 'add table inet stranded
    add chain inet stranded in { type filter hook input priority 0; }
    add chain inet stranded out { type filter hook output priority 0; }'
  for client in $(in_hub ss --no-header --numeric --tcp state established sport "$API_PORT" dst "$POD_RANGE" | awk '{ print $4 }'); do
    # A socket that takes both families shows an IPv4 address as [::ffff:ADDRESS].
    address=$(tr -d '[]' <<<"${client%:*}")
    address=${address#::ffff:}
    in_hub nft "add rule inet stranded in $protocol saddr $address tcp sport ${client##*:} drop
      add rule inet stranded out $protocol daddr $address tcp dport ${client##*:} drop"
    echo "$address ${client##*:}"
  done
}

throttle_link() {
  local shaper=(root tbf rate "$LINK_RATE" burst 256kb latency 50ms)
  tc -netns "$HUB" qdisc replace dev "$1" "${shaper[@]}"
  tc -netns "$(namespace_of "$1")" qdisc replace dev eth0 "${shaper[@]}"
}

# A client resolves the cluster's names, and reaches its Services through the kube-proxy of n0.
become_client() { # COMMAND...
  unset http_proxy https_proxy all_proxy HTTP_PROXY HTTPS_PROXY ALL_PROXY
  # shellcheck disable=SC2016 # The inner shell expands these.
  KUBECONFIG=$ADMIN_CONFIG exec nsenter --net="/run/netns/$HUB" unshare --mount --propagation slave \
    sh -ec 'mount --bind "$0" /etc/resolv.conf; exec "$@"' "$STATE/resolv.conf" "$@"
}
