{{/* Short enough that NATS's StatefulSet stays within 52 characters. */}}
{{- define "doorward.name" -}}
{{- ternary .Release.Name (print .Release.Name "-doorward") (contains "doorward" .Release.Name) | trunc 47 | trimSuffix "-" -}}
{{- end -}}

{{- define "doorward.selector" -}}
app.kubernetes.io/name: doorward
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "doorward.natsSelector" -}}
app.kubernetes.io/name: doorward-nats
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "doorward.labels" -}}
app.kubernetes.io/part-of: doorward
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* Empty with the embedded store. */}}
{{- define "doorward.usesNats" -}}
{{- if or .Values.nats.url .Values.nats.deploy }}true{{ end -}}
{{- end -}}

{{/* Empty when Doorward makes its own master secret. */}}
{{- define "doorward.secretName" -}}
{{- if .Values.secret.value }}{{ include "doorward.name" . }}{{ else }}{{ .Values.secret.existingSecret }}{{ end -}}
{{- end -}}

{{/* What the pods of Doorward and of NATS have in common. Takes a list: the root, and the name of a selector. */}}
{{- define "doorward.pod" -}}
{{- $root := first . -}}
enableServiceLinks: false
securityContext: {{ toJson $root.Values.podSecurityContext }}
imagePullSecrets: {{ toJson $root.Values.imagePullSecrets }}
nodeSelector: {{ toJson $root.Values.nodeSelector }}
tolerations: {{ toJson $root.Values.tolerations }}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include (last .) $root | nindent 8 }}
{{- end -}}

{{/*
The chart's own settings. Variables are laid over config.toml, so `config` may have a [store] too.
Most of them need a restart, which a changed variable causes.
*/}}
{{- define "doorward.env" -}}
{{- $env := dict "LISTEN" "0.0.0.0:8080" "DATA_DIR" "/var/lib/doorward" "PUBLIC_URL" .Values.publicUrl -}}
{{- with .Values.trustedProxies }}{{ $_ := set $env "TRUSTED_PROXIES" (toJson .) }}{{ end -}}
{{- with .Values.include -}}
  {{- $patterns := list -}}
  {{- range keys . | sortAlpha }}{{ $patterns = append $patterns (printf "/etc/doorward-apps/%s/*.toml" .) }}{{ end -}}
  {{- $_ := set $env "INCLUDE" (toJson $patterns) -}}
{{- end -}}
{{- if .Values.metrics.enabled }}{{ $_ := set $env "METRICS__LISTEN" "0.0.0.0:9090" }}{{ end -}}
{{- if include "doorward.secretName" . -}}
  {{- $files := list -}}
  {{- range ternary (list "secret") .Values.secret.keys (empty .Values.secret.existingSecret) -}}
    {{- $files = append $files (printf `{ file = "/etc/doorward-secrets/%s" }` .) -}}
  {{- end -}}
  {{- $_ := set $env "SECRET" (printf "[%s]" (join ", " $files)) -}}
{{- end -}}
{{- if include "doorward.usesNats" . -}}
  {{- $urls := .Values.nats.url -}}
  {{- $user := .Values.nats.user -}}
  {{- if .Values.nats.deploy -}}
    {{- $name := print (include "doorward.name" .) "-nats" -}}
    {{- $urls = list -}}
    {{- range until (int .Values.nats.replicas) -}}
      {{- $urls = append $urls (printf "nats://%s-%d.%s:4222" $name . $name) -}}
    {{- end -}}
    {{- $user = "doorward" -}}
  {{- end -}}
  {{- $_ := set $env "STORE__URL" (join "," $urls) -}}
  {{- $_ := set $env "STORE__REPLICAS" .Values.nats.replicas -}}
  {{- if $user -}}
    {{- $_ := set $env "STORE__USER" $user -}}
    {{- $_ := set $env "STORE__PASSWORD" `{ file = "/etc/doorward-secrets/nats-password" }` -}}
  {{- end -}}
{{- end -}}
{{- range $name, $value := $env }}
- name: DOORWARD_{{ $name }}
  value: {{ quote $value }}
{{- end }}
{{- end -}}
