# Values for deploy/helm/doorward, for a release named doorward in the namespace doorward.
# See docs/guides/kubernetes.md.

publicUrl: https://auth.example.com
trustedProxies: [10.42.0.0/16] # the pod network, which network-policy.yaml narrows to the gateway
config: |
  [forward_auth]
  grpc = true                              # or what the top of your recipe says

  [providers.local]
  kind = "password"

  [upstreams.app]
  servers = ["http://app.app:3000"]        # used for the streams that pass through Doorward

  [[routes]]
  host = "app.example.com"
  upstream = "app"
