apiVersion: v1
kind: Pod
metadata:
  name: {{ include "ebb.name" . }}-test
  namespace: {{ .Release.Namespace | quote }}
  annotations: {helm.sh/hook: test}
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  imagePullSecrets:
    {{- range .Values.imagePullSecrets }}
    - name: {{ . | quote }}
    {{- else }} []
    {{- end }}
  nodeSelector: {{- toYaml .Values.nodeSelector | nindent 4 }}
  tolerations: {{- toYaml .Values.tolerations | nindent 4 }}
  securityContext: {{- include "ebb.podSecurityContext" . | nindent 4 }}
  containers:
    - name: probe
      image: {{ include "ebb.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command: [/ebb, probe, "{{ include "ebb.name" . }}.{{ .Release.Namespace }}.svc:9100"]
      resources: {limits: {cpu: 100m, memory: 64Mi}}
      securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
