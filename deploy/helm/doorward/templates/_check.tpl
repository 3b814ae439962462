{{/* Refuses values that cannot work, and says what to change. */}}
{{- define "doorward.check" -}}
{{- $nats := .Values.nats -}}
{{- $secret := .Values.secret -}}
{{- $usesNats := include "doorward.usesNats" . -}}

{{- if not (regexMatch "^[a-z][a-z0-9-]*$" (include "doorward.name" .)) -}}
  {{- fail "The release's name is used for a Service: start it with a letter, and use only letters, digits and hyphens" -}}
{{- end -}}
{{- if not (regexMatch "^[0-9]+$" (toString .Values.replicas)) -}}
  {{- fail "replicas must be a whole number" -}}
{{- end -}}
{{- if and (gt (int .Values.replicas) 1) (not $usesNats) -}}
  {{- fail "The embedded store serves one replica: set replicas to 1, or set nats.url or nats.deploy" -}}
{{- end -}}
{{- if not (kindIs "bool" (default false .Values.mountServiceAccountToken)) -}}
  {{- fail "mountServiceAccountToken must be true or false" -}}
{{- end -}}
{{- if and (regexMatch `(?m)^[^#\n]*/var/run/secrets/kubernetes.io/serviceaccount/` (toString .Values.config)) (not .Values.mountServiceAccountToken) (not .Values.extraVolumeMounts) -}}
  {{- fail "config names the service account's files: set mountServiceAccountToken to true" -}}
{{- end -}}

{{- if and $secret.existingSecret $secret.value -}}
  {{- fail "Set secret.existingSecret or secret.value, not both" -}}
{{- end -}}
{{- if and $secret.value (not (and (kindIs "string" $secret.value) (ge (len (toString $secret.value)) 32))) -}}
  {{- fail "secret.value must be text of at least 32 characters: `doorward secret` makes one" -}}
{{- end -}}
{{- if and $secret.existingSecret (not (and $secret.keys (kindIs "slice" $secret.keys))) -}}
  {{- fail "secret.keys must list the keys of secret.existingSecret that hold master secrets, such as [secret]" -}}
{{- end -}}

{{- if $usesNats -}}
  {{- if and $nats.url $nats.deploy -}}
    {{- fail "Set nats.url or nats.deploy, not both" -}}
  {{- end -}}
  {{- if not (include "doorward.secretName" .) -}}
    {{- fail "With NATS, the replicas need one master secret: set secret.existingSecret or secret.value" -}}
  {{- end -}}
  {{- if not (has (toString $nats.replicas) (list "1" "3" "5")) -}}
    {{- fail "nats.replicas must be 1, 3 or 5" -}}
  {{- end -}}
  {{- if contains "@" (join "," $nats.url) -}}
    {{- fail "nats.url holds a login: move it to nats.user and nats.password" -}}
  {{- end -}}
  {{- if and $nats.deploy $nats.user -}}
    {{- fail "nats.user is for nats.url: remove it, as the chart's NATS has its own user" -}}
  {{- end -}}
  {{- if and $nats.password $secret.existingSecret -}}
    {{- fail "With secret.existingSecret, remove nats.password and put it in that Secret, under the key nats-password" -}}
  {{- end -}}
  {{- if and (or $nats.deploy $nats.user) (not $nats.password) (not $secret.existingSecret) -}}
    {{- fail "NATS needs a password: set nats.password" -}}
  {{- end -}}
  {{- if $nats.password -}}
    {{- if not (kindIs "string" $nats.password) -}}
      {{- fail "nats.password must be text: put it in quotes, or use --set-string" -}}
    {{- end -}}
    {{- if not (or $nats.deploy $nats.user) -}}
      {{- fail "nats.password needs nats.user" -}}
    {{- end -}}
    {{- if and $nats.deploy (not (regexMatch "^[A-Za-z0-9]+$" $nats.password)) -}}
      {{- fail "nats.password goes into the URLs between NATS's nodes: use only letters and digits" -}}
    {{- end -}}
  {{- end -}}
{{- else if or $nats.user $nats.password -}}
  {{- fail "nats.user and nats.password need nats.url or nats.deploy" -}}
{{- end -}}

{{- if not (regexMatch "^https?://[^/?#@ ]+/?$" (toString .Values.publicUrl)) -}}
  {{- fail "publicUrl must be a URL with no path, such as https://app.example.com" -}}
{{- end -}}
{{- if not (kindIs "slice" (default list .Values.trustedProxies)) -}}
  {{- fail "trustedProxies must be a list, such as [10.42.0.0/16]" -}}
{{- end -}}
{{- if .Values.ingress.enabled -}}
  {{- if regexMatch `^(localhost|[0-9.]+|.*:.*)$` (urlParse .Values.publicUrl).hostname -}}
    {{- fail "The Ingress serves the host in publicUrl: set it to a URL with a DNS name, such as https://app.example.com" -}}
  {{- end -}}
  {{- if and .Values.ingress.tlsSecret (hasPrefix "http:" .Values.publicUrl) -}}
    {{- fail "With ingress.tlsSecret, publicUrl must start with https" -}}
  {{- end -}}
{{- end -}}

{{- if not (kindIs "map" (default dict .Values.include)) -}}
  {{- fail "include must name each folder, such as { wiki: { configMap: wiki-routes } }" -}}
{{- end -}}
{{- $name := include "doorward.name" . -}}
{{- $holders := dict (print "configMap/" $name) "Doorward" (print "secret/" (include "doorward.secretName" .)) "Doorward" -}}
{{- range $folder, $from := .Values.include -}}
  {{- if not (regexMatch "^[a-z0-9]([a-z0-9-]{0,53}[a-z0-9])?$" $folder) -}}
    {{- fail (printf "include.%s names a volume: use up to 55 lower-case letters, digits and hyphens" $folder) -}}
  {{- end -}}
  {{- if not (and (kindIs "map" $from) $from.configMap (not (omit $from "configMap" "secret"))) -}}
    {{- fail (printf "include.%s needs a configMap, and may have a secret: { configMap: NAME, secret: NAME }" $folder) -}}
  {{- end -}}
  {{- range $kind, $object := $from -}}
    {{- if $object -}}
      {{- $id := printf "%s/%v" $kind $object -}}
      {{- with get $holders $id -}}
        {{- fail (printf "include.%s could read %s, which belongs to %s: give it one of its own" $folder $id .) -}}
      {{- end -}}
      {{- $_ := set $holders $id (print "include." $folder) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{- if not (kindIs "string" .Values.config) -}}
  {{- fail "config must be TOML text: write `config: |` above it, or use --set-file config=config.toml" -}}
{{- end -}}
{{- $config := fromToml .Values.config -}}
{{- with $config.Error }}{{ fail (print "config is not valid TOML: " .) }}{{ end -}}
{{- $owned := dict "listen" "service.port" "data_dir" "persistence" "public_url" "publicUrl" "secret" "secret" -}}
{{- $owned = merge $owned (dict "trusted_proxies" "trustedProxies" "metrics" "metrics.enabled" "tls" "ingress.tlsSecret") -}}
{{- if .Values.include }}{{ $_ := set $owned "include" "include" }}{{ end -}}
{{- range $key, $value := $owned -}}
  {{- if hasKey $config $key -}}
    {{- fail (printf "Remove %s from config, and use the chart's value %s" $key $value) -}}
  {{- end -}}
{{- end -}}
{{- range list "url" "user" "password" "replicas" -}}
  {{- if hasKey (default dict $config.store) . -}}
    {{- fail (printf "Remove store.%s from config, and use the chart's value nats.%s" . .) -}}
  {{- end -}}
{{- end -}}
{{- end -}}
