image:
  # Build deploy/Dockerfile, and push it to your registry.
  repository: doorward
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The URL that browsers use. The default suits `kubectl port-forward`.
publicUrl: http://localhost:8080
# The networks of your ingress's pods, such as [10.42.0.0/16].
trustedProxies: []

# The rest of config.toml: providers, upstreams, routes and so on. Running pods reload it.
# For production, add the hardening in docs/reference/security.md: `[api]` and `tokens.max_lifetime`.
# Without any, Doorward has password accounts and a page that shows what a backend would receive.
config: ""

# Folders of included files, one for each team. A folder holds the keys of a ConfigMap and, if you name one, of a Secret.
# Each key that ends in .toml is included, and can read only its own folder: { file = "KEY" }.
# Keys, ConfigMaps and Secrets may come, change and go while the pods run. A change to this list replaces the pods.
#   wiki: { configMap: wiki-routes, secret: wiki-secrets }
include: {}

# Gives Doorward's pods the token of their namespace's default service account, for an issuer's `token`.
# See docs/guides/workloads.md.
mountServiceAccountToken: false

# More than one needs NATS.
replicas: 1

# The master secret. With the embedded store you may leave it out, and Doorward makes one on its volume.
secret:
  # A Secret of yours, with the key `secret` and, if NATS has a password, `nats-password`.
  # Each key is a file in /etc/doorward-secrets, so `config` can name others: { file = "/etc/doorward-secrets/KEY" }.
  existingSecret: ""
  # The keys of that Secret that hold master secrets. List two while you rotate.
  keys: [secret]
  # Or the secret itself, from `doorward secret`. Helm keeps it in the release's history.
  value: ""

# The embedded store's volume. It is not used with NATS, and `helm uninstall` keeps it.
persistence:
  size: 1Gi
  storageClass: ""
  existingClaim: ""

nats:
  # NATS 2.11 or newer that you run, with JetStream: one URL or a list.
  url: ""
  # The user at `url`, if it has one.
  user: ""
  # Or have this chart run NATS. It needs a password.
  deploy: false
  # The password, unless secret.existingSecret has it. With `deploy`, use only letters and digits.
  password: ""
  # The copies of each record and, with `deploy`, the number of nodes: 1, 3 or 5. Choose it before the first start.
  replicas: 3
  # These apply with `deploy`.
  image: nats:2.12-alpine
  size: 5Gi
  storageClass: ""
  resources:
    requests: { cpu: 100m, memory: 256Mi }
    limits: { memory: 1Gi }

service:
  type: ClusterIP
  port: 80
  # With `forward_auth.grpc` in `config`: the same listener, marked as h2c for the gateways that call it.
  grpcPort: 9000
  annotations: {}

ingress:
  enabled: false
  className: ""
  annotations: {}
  # Hosts to serve besides the one in publicUrl, such as those of your routes.
  extraHosts: []
  # A Secret with a certificate for all of the hosts.
  tlsSecret: ""

# Serves /metrics on the pods' port 9090, and adds prometheus.io annotations.
# The probes use that port too, so leave this on with `listener.proxy_protocol`. Without it they use the main port.
metrics:
  enabled: true

resources:
  requests: { cpu: 100m, memory: 128Mi }
  limits: { memory: 512Mi }

# For Doorward and NATS alike.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
nodeSelector: {}
tolerations: []

# 5 s for the ingress to stop sending, then `limits.drain`, then `limits.provider_timeout`.
terminationGracePeriodSeconds: 45
podAnnotations: {}
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
