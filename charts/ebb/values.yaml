# The image of the operator, the storage nodes and the feeders. `make image` builds it.
image:
  repository: ebb
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# Names of Secrets. Each must exist in the release's namespace, and in that of every pool.
imagePullSecrets: []

# One replica is elected, and the others stand by. With more than one, a disruption budget keeps one running.
replicas: 1
# Confines the operator, and its access to Secrets, to this namespace. The default is all of them.
watchNamespace: ""

# The user and group of all of Ebb's pods. The default is 65532. On OpenShift, set it to "assigned".
userId: null

workers:
  # For machines that mount /var with noexec. Each worker's pod then holds Ebb's program in its memory.
  launcherInMemory: false

admissionPolicies:
  # Has the API server enforce deletionProtection, and refuse a podTemplate with a forbidden field or a bad quantity.
  install: true

crds:
  # They are upgraded with the release, and kept when it is uninstalled.
  install: true

userRoles:
  # Adds Ebb's resources to Kubernetes' roles view, edit and admin.
  aggregate: true

upgrade:
  # Keeps every pool's version where it is, so that `helm rollback` works. A pool's spec.upgrade.hold does so for one.
  hold: false

# What the operator logs, as in EBB_LOG, such as "ebb=debug".
logFilter: ""
# The same for the storage pods of all pools. A change restarts them, one at a time.
nodeLogFilter: ""
resources:
  requests: {cpu: 50m, memory: 64Mi}
nodeSelector: {}
tolerations: []
affinity: {}
podAnnotations: {}
priorityClassName: ""

# These need the Prometheus Operator's resource definitions.
monitoring:
  podMonitors: false
  alerts: false
  # What your Prometheus selects them by, such as {release: kube-prometheus-stack}.
  labels: {}
  # Where you serve docs/runbook.md, for the alerts' links.
  runbookUrl: docs/runbook.md

# A ConfigMap for Grafana's sidecar.
dashboards:
  enabled: true
  # The default is the release's.
  namespace: ""
  labels: {grafana_dashboard: "1"}

# Closes the peer port to all but Ebb's own pods. Your network plugin must enforce it.
networkPolicy:
  enabled: false
  # The namespaces that hold pools. They must exist.
  poolNamespaces: []
  # The namespaceSelector of each of those pools' tenants, whose workers use the peer port.
  tenantNamespaceSelectors: []
  # Each is a list of peers, as in a NetworkPolicy. An empty one admits everyone.
  s3From: []
  metricsFrom: []
