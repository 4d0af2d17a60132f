{{- define "ebb.name" -}}
{{ .Release.Name | trunc 50 | trimSuffix "-" }}-operator
{{- end }}

{{- define "ebb.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "ebb.selector" -}}
app.kubernetes.io/name: ebb
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: operator
{{- end }}

{{- define "ebb.labels" -}}
{{ include "ebb.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* A number, or "assigned". Helm reads a number in a file as a float, and would print a large one with an exponent. */}}
{{- define "ebb.userId" -}}
{{ if eq (toString .Values.userId) "assigned" }}assigned{{ else }}{{ .Values.userId | default 65532 | int64 }}{{ end }}
{{- end }}

{{- define "ebb.podSecurityContext" -}}
runAsNonRoot: true
{{- $id := include "ebb.userId" . }}
{{- if ne $id "assigned" }}
runAsUser: {{ $id }}
runAsGroup: {{ $id }}
{{- end }}
seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* Puts an admission policy into force, in the namespaces that the operator acts on. Takes root and name. */}}
{{- define "ebb.policyBinding" -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ .name }}
  labels: {{- include "ebb.labels" .root | nindent 4 }}
spec:
  policyName: {{ .name }}
  validationActions: [Deny]
  {{- with .root.Values.watchNamespace }}
  matchResources:
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: {{ . | quote }}}
  {{- end }}
{{- end }}

{{/* Binds the operator to a role. Takes root, name, kind and, for a RoleBinding, namespace. */}}
{{- define "ebb.binding" -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ if .namespace }}RoleBinding{{ else }}ClusterRoleBinding{{ end }}
metadata:
  name: {{ .name }}
  {{- with .namespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels: {{- include "ebb.labels" .root | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ .kind }}, name: {{ .name }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "ebb.name" .root }}, namespace: {{ .root.Release.Namespace | quote }}}
{{- end }}
