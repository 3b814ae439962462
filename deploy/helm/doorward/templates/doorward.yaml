{{- include "doorward.check" . -}}
{{- $name := include "doorward.name" . -}}
{{- $usesNats := include "doorward.usesNats" . -}}
{{- $secretName := include "doorward.secretName" . -}}
{{- $probePrefix := (fromToml .Values.config).prefix | default "/_auth" -}}
{{- /* The main port may want a PROXY header, which a probe does not send. */ -}}
{{- $probePort := "http" -}}
{{- $annotations := deepCopy (default dict .Values.podAnnotations) -}}
{{- if .Values.metrics.enabled -}}
  {{- $probePrefix = "" -}}
  {{- $probePort = "metrics" -}}
  {{- $annotations = merge $annotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" "9090") -}}
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
data:
  config.toml: {{ toJson .Values.config }}
{{- if .Values.secret.value }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
data:
  secret: {{ b64enc .Values.secret.value | quote }}
  {{- with .Values.nats.password }}
  nats-password: {{ b64enc . | quote }}
  {{- end }}
{{- end }}
{{- if not (or $usesNats .Values.persistence.existingClaim) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: { storage: {{ quote .Values.persistence.size }} }
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
spec:
  replicas: {{ int .Values.replicas }}
  strategy:
    {{- if $usesNats }}
    type: RollingUpdate
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
    {{- else }}
    # Only one process can have the embedded store open.
    type: Recreate
    {{- end }}
  selector:
    matchLabels: {{- include "doorward.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "doorward.selector" . | nindent 8 }}
      annotations: {{ toJson $annotations }}
    spec:
      {{- include "doorward.pod" (list . "doorward.selector") | nindent 6 }}
      automountServiceAccountToken: {{ toJson (default false .Values.mountServiceAccountToken) }}
      terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
      containers:
        - name: doorward
          image: {{ printf "%s:%v" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [--config, /etc/doorward/config.toml]
          env:
            {{- include "doorward.env" . | trim | nindent 12 }}
            {{- with .Values.extraEnv }}{{ toYaml . | nindent 12 }}{{ end }}
          ports:
            - { name: http, containerPort: 8080 }
            {{- if .Values.metrics.enabled }}
            - { name: metrics, containerPort: 9090 }
            {{- end }}
          startupProbe:
            httpGet: { path: "{{ $probePrefix }}/healthz", port: {{ $probePort }} }
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: "{{ $probePrefix }}/healthz", port: {{ $probePort }} }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: "{{ $probePrefix }}/readyz", port: {{ $probePort }} }
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # The ingress goes on sending until it hears that the pod is leaving.
            preStop:
              sleep: { seconds: 5 }
          resources: {{ toJson .Values.resources }}
          securityContext: {{ toJson .Values.securityContext }}
          volumeMounts:
            - { name: config, mountPath: /etc/doorward, readOnly: true }
            {{- if $secretName }}
            - { name: secrets, mountPath: /etc/doorward-secrets, readOnly: true }
            {{- end }}
            {{- if not $usesNats }}
            - { name: data, mountPath: /var/lib/doorward }
            {{- end }}
            {{- range $folder, $_ := .Values.include }}
            - { name: include-{{ $folder }}, mountPath: /etc/doorward-apps/{{ $folder }}, readOnly: true }
            {{- end }}
            {{- with .Values.extraVolumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
      volumes:
        - name: config
          configMap: { name: {{ $name }} }
        {{- if $secretName }}
        - name: secrets
          secret: { secretName: {{ quote $secretName }}, defaultMode: 288 } # 0440
        {{- end }}
        {{- if not $usesNats }}
        - name: data
          persistentVolumeClaim: { claimName: {{ .Values.persistence.existingClaim | default $name | quote }} }
        {{- end }}
        {{- range $folder, $from := .Values.include }}
        - name: include-{{ $folder }}
          projected:
            defaultMode: 288 # 0440
            # Optional, so that a team's missing object keeps no pod from starting.
            sources:
              - configMap: { name: {{ quote $from.configMap }}, optional: true }
              {{- with $from.secret }}
              - secret: { name: {{ quote . }}, optional: true }
              {{- end }}
        {{- end }}
        {{- with .Values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "doorward.selector" . | nindent 4 }}
  ports:
    - { name: http, port: {{ int .Values.service.port }}, targetPort: http }
    {{- if dig "forward_auth" "grpc" false (fromToml .Values.config) }}
    - { name: grpc, port: {{ int .Values.service.grpcPort }}, targetPort: http, appProtocol: kubernetes.io/h2c }
    {{- end }}
{{- if gt (int .Values.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "doorward.selector" . | nindent 6 }}
{{- end }}
