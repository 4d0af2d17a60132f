{{- $prefix := printf "%s-%s" .Release.Namespace .Release.Name }}
{{- $aggregate := (.Values.userRoles).aggregate }}
# Kubernetes gives `edit` and `admin` whatever `view` has, and `admin` whatever `edit` has.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $prefix }}-view
  labels:
    {{- include "ebb.labels" . | nindent 4 }}
    {{- if $aggregate }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    {{- end }}
rules:
  - {apiGroups: [ebbstore.io], resources: [storagepools, datasets, datajobs], verbs: [get, list, watch]}
---
# No role here may write a StoragePool: one can have machines cordoned, which reaches beyond its namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $prefix }}-edit
  labels:
    {{- include "ebb.labels" . | nindent 4 }}
    {{- if $aggregate }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    {{- end }}
rules:
  - {apiGroups: [ebbstore.io], resources: [storagepools, datasets, datajobs], verbs: [get, list, watch]}
  - {apiGroups: [ebbstore.io], resources: [datasets, datajobs], verbs: [create, update, patch, delete, deletecollection]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $prefix }}-run-jobs
  labels: {{- include "ebb.labels" . | nindent 4 }}
rules:
  - {apiGroups: [ebbstore.io], resources: [storagepools, datasets, datajobs], verbs: [get, list, watch]}
  - {apiGroups: [ebbstore.io], resources: [datajobs], verbs: [create, update, patch, delete, deletecollection]}
