{{- define "ebb.monitoring" }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (dict) .Values.monitoring.labels (include "ebb.labels" . | fromYaml) | toYaml | nindent 4 }}
{{- end }}
{{- if .Values.monitoring.podMonitors }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "ebb.name" . }}
  {{- include "ebb.monitoring" . }}
spec:
  selector:
    matchLabels: {{- include "ebb.selector" . | nindent 6 }}
  podMetricsEndpoints:
    # A pool's series name the pool's namespace, and not the operator's.
    - {port: metrics, honorLabels: true}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "ebb.name" . }}-nodes
  {{- include "ebb.monitoring" . }}
spec:
  namespaceSelector: {{ with .Values.watchNamespace }}{matchNames: [{{ . | quote }}]}{{ else }}{any: true}{{ end }}
  selector:
    matchLabels: {app.kubernetes.io/name: ebb, app.kubernetes.io/component: storage}
  podMetricsEndpoints:
    - port: metrics
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_ebbstore_io_pool], targetLabel: pool}
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_ebbstore_io_node], targetLabel: node}
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "ebb.name" . }}
  {{- include "ebb.monitoring" . }}
spec:
  {{- $rules := .Files.Get "alerts/rules.yaml" | fromYaml }}
  {{- range (first $rules.groups).rules }}
  {{- $_ := set .annotations "runbook_url" (replace "docs/runbook.md" $.Values.monitoring.runbookUrl .annotations.runbook_url) }}
  {{- end }}
  {{- toYaml $rules | nindent 2 }}
{{- end }}
{{- if .Values.dashboards.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "ebb.name" . }}-dashboards
  namespace: {{ .Values.dashboards.namespace | default .Release.Namespace | quote }}
  labels: {{- merge (dict) .Values.dashboards.labels (include "ebb.labels" . | fromYaml) | toYaml | nindent 4 }}
data:
  {{- range $path, $_ := .Files.Glob "dashboards/*.json" }}
  ebb-{{ base $path }}: {{ $.Files.Get $path | quote }}
  {{- end }}
{{- end }}
