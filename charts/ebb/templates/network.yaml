{{- with .Values.networkPolicy }}
{{- if .enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "ebb.name" $ }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "ebb.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "ebb.selector" $ | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 9100}]
      from: {{- toYaml .metricsFrom | nindent 8 }}
{{- $policy := . }}
{{- range .poolNamespaces }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "ebb.name" $ }}-pools
  namespace: {{ . | quote }}
  labels: {{- include "ebb.labels" $ | nindent 4 }}
spec:
  # Storage nodes and workers. A worker listens on none of these ports.
  podSelector:
    matchLabels: {app.kubernetes.io/managed-by: ebb-operator}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7400}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/managed-by: ebb-operator}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ $.Release.Namespace | quote }}}
          podSelector:
            matchLabels: {{- include "ebb.selector" $ | nindent 14 }}
        {{- range $policy.tenantNamespaceSelectors }}
        - namespaceSelector: {{ toJson . }}
          podSelector:
            matchLabels: {app.kubernetes.io/managed-by: ebb-operator}
        {{- end }}
    - ports: [{port: 9000}]
      from: {{- toYaml $policy.s3From | nindent 8 }}
    - ports: [{port: 9100}]
      from: {{- toYaml $policy.metricsFrom | nindent 8 }}
{{- end }}
{{- end }}
{{- end }}
