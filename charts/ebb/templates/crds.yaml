{{- /* Helm never upgrades what is in crds/, so the definitions are templates that neither it nor Argo CD may delete. */}}
{{- if .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "files/*.yaml" }}
{{- $definition := $.Files.Get $path | fromYaml }}
{{- $kept := dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-options" "Prune=false,Delete=false" }}
{{- $_ := set $definition.metadata "annotations" $kept }}
---
{{ toYaml $definition }}
{{- end }}
{{- end }}
