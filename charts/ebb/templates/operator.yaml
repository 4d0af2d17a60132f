apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "ebb.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "ebb.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "ebb.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "ebb.labels" . | nindent 8 }}
      annotations: {{- toYaml .Values.podAnnotations | nindent 8 }}
    spec:
      serviceAccountName: {{ include "ebb.name" . }}
      enableServiceLinks: false
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ . | quote }}
        {{- end }}
      {{- end }}
      nodeSelector: {{- toYaml .Values.nodeSelector | nindent 8 }}
      affinity: {{- toYaml .Values.affinity | nindent 8 }}
      # The machine that fails may be the operator's own, and Kubernetes would wait five minutes to move it.
      tolerations:
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 5}
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 5}
        {{- with .Values.tolerations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "ebb.selector" . | nindent 14 }}
      securityContext: {{- include "ebb.podSecurityContext" . | nindent 8 }}
      containers:
        - name: operator
          image: {{ include "ebb.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/ebb, operator]
          args:
            - {{ printf "--image=%s" (include "ebb.image" .) | quote }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            - --lease={{ include "ebb.name" . }}
            {{- range .Values.imagePullSecrets }}
            - {{ printf "--image-pull-secret=%s" . | quote }}
            {{- end }}
            {{- with .Values.watchNamespace }}
            - {{ printf "--watch-namespace=%s" . | quote }}
            {{- end }}
            {{- with .Values.nodeLogFilter }}
            - {{ printf "--node-log-filter=%s" . | quote }}
            {{- end }}
            {{- if .Values.userId }}
            - --user-id={{ include "ebb.userId" . }}
            {{- end }}
            {{- if (.Values.workers).launcherInMemory }}
            - --launcher-in-memory
            {{- end }}
            {{- if (.Values.upgrade).hold }}
            - --hold-pool-versions
            {{- end }}
          {{- with .Values.logFilter }}
          env: [{name: EBB_LOG, value: {{ . | quote }}}]
          {{- end }}
          ports: [{name: metrics, containerPort: 9100}]
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
          resources: {{- toYaml .Values.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "ebb.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "ebb.labels" . | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- include "ebb.selector" . | nindent 4 }}
  ports: [{name: metrics, port: 9100}]
{{- if gt (int .Values.replicas) 1 }}
---
# A drain leaves an operator running, since the storage nodes on the drained machine need one to be let go.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "ebb.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "ebb.labels" . | nindent 4 }}
spec:
  minAvailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "ebb.selector" . | nindent 6 }}
{{- end }}
