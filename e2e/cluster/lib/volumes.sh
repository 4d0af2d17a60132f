# shellcheck shell=bash
# Local volumes of the default storage class, and volumes that any node can mount. Each is a folder, so nothing enforces its size.

drop_unclaimed_volumes() {
  local name path names=()
  while read -r name path; do
    names+=("$name")
    [[ $path != "$STATE"/nodes/*/volumes/"$name" ]] || rm -rf "$path"
  done < <(in_hub kubectl get persistentvolumes -o json |
    jq -r '.items[] | select(.status.phase != "Bound") | "\(.metadata.name) \(.spec.local.path)"')
  [ ${#names[@]} = 0 ] || in_hub kubectl delete persistentvolumes --wait=false "${names[@]}" >/dev/null
}

new_volume() { # NODE: makes the folder and prints the manifest
  local folder path
  folder=$(home_of "$1")/volumes
  mkdir -p "$folder"
  path=$folder/$1-$(openssl rand -hex 4)
  mkdir "$path"
  cat <<END
---
apiVersion: v1
kind: PersistentVolume
metadata: {name: $(basename "$path")}
spec:
  storageClassName: local
  accessModes: [ReadWriteOnce]
  capacity: {storage: 100Gi}
  local: {path: $path}
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [$1]}]
END
}

fresh_volumes() { # [COUNT [NODE...]]
  local count=${1:-1} nodes=("${@:2}") node
  [[ $count =~ ^[1-9][0-9]?$ ]] || die "COUNT must be from 1 to 99, not '$count'"
  [ ${#nodes[@]} != 0 ] || mapfile -t nodes < <(all_nodes | grep -vx n0)
  require_nodes "${nodes[@]}"
  drop_unclaimed_volumes
  {
    cat <<END
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: local
  annotations: {storageclass.kubernetes.io/is-default-class: "true"}
provisioner: kubernetes.io/no-provisioner
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
END
    for node in "${nodes[@]}"; do
      for _ in $(seq "$count"); do new_volume "$node"; done
    done
  } | in_hub kubectl apply --server-side -f - >/dev/null
}

network_volumes() { # COUNT
  local path
  [[ $1 =~ ^[1-9][0-9]?$ ]] || die "COUNT must be from 1 to 99, not '$1'"
  {
    cat <<END
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: network}
provisioner: kubernetes.io/no-provisioner
volumeBindingMode: WaitForFirstConsumer
END
    for _ in $(seq "$1"); do
      path=$STATE/network-volumes/network-$(openssl rand -hex 4)
      mkdir -p "$path"
      cat <<END
---
apiVersion: v1
kind: PersistentVolume
metadata: {name: $(basename "$path")}
spec:
  storageClassName: network
  accessModes: [ReadWriteOnce]
  capacity: {storage: 100Gi}
  flexVolume: {driver: ebb/network-volume, options: {folder: $path}}
END
    done
  } | in_hub kubectl apply --server-side -f - >/dev/null
}
