{{- $name := include "ebb.name" . }}
{{- $global := printf "%s-%s" .Release.Namespace $name }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "ebb.labels" . | nindent 4 }}
---
# What the operator does in the namespaces of pools.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $global }}
  labels: {{- include "ebb.labels" . | nindent 4 }}
rules:
  - {apiGroups: [ebbstore.io], resources: [storagepools, datasets, datajobs], verbs: [get, list, watch, patch]}
  - {apiGroups: [ebbstore.io], resources: [storagepools/status, datasets/status, datajobs/status], verbs: [patch]}
  # For ttlSecondsAfterFinished.
  - {apiGroups: [ebbstore.io], resources: [datajobs], verbs: [delete]}
  # Secrets are read by name, and never listed or changed.
  - {apiGroups: [""], resources: [secrets], verbs: [get, create, patch, delete]}
  - {apiGroups: [""], resources: [configmaps], verbs: [get, create, update, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, patch, delete]}
  # Some clusters let only those who may delete an object give it an owner.
  - {apiGroups: [""], resources: [services], verbs: [list, watch, create, patch, delete]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [list, watch, create, patch, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [list, watch, create, patch, delete]}
  - {apiGroups: [batch], resources: [jobs], verbs: [list, watch, create, patch, delete]}
  # Each gives a bucket its DNS name.
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [create, patch, delete]}
  {{- if eq (include "ebb.userId" .) "assigned" }}
  # OpenShift asks for this right too, since the name leads to the address of a Service.
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices/restricted], verbs: [create]}
  {{- end }}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  # To give pods the limits that a namespace demands, and to say why a pod was refused.
  - {apiGroups: [""], resources: [resourcequotas, limitranges], verbs: [list, watch]}
  - {apiGroups: [""], resources: [events], verbs: [list]}
---
{{ include "ebb.binding" (dict "root" . "name" $global "kind" "ClusterRole" "namespace" .Values.watchNamespace) }}
---
# To learn failure domains, to notice a volume or machine that has gone, and to retain volumes.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $global }}-machines
  labels: {{- include "ebb.labels" . | nindent 4 }}
rules:
  # Patching cordons a machine that is switched off, and keeps autoscalers and new nodes from one with a volume.
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch, patch]}
  # To see whose work a machine runs before it is switched off.
  - {apiGroups: [""], resources: [pods], verbs: [list]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [list, watch, patch]}
  {{- if not .Values.watchNamespace }}
  # To find the namespaces of a pool's tenants.
  - {apiGroups: [""], resources: [namespaces], verbs: [list, watch]}
  {{- end }}
---
{{ include "ebb.binding" (dict "root" . "name" (printf "%s-machines" $global) "kind" "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-election
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "ebb.labels" . | nindent 4 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ $name }}], verbs: [get, update]}
---
{{ include "ebb.binding" (dict "root" . "name" (printf "%s-election" $name) "kind" "Role" "namespace" .Release.Namespace) }}
