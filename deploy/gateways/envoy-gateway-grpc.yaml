# Envoy Gateway 1.8 or newer, over gRPC. It needs routes.yaml, and `grpc = true` in `[forward_auth]`.

apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata: { name: security-policies, namespace: doorward }
spec:
  # One entry for each app's namespace.
  from: [{ group: gateway.envoyproxy.io, kind: SecurityPolicy, namespace: app }]
  to: [{ group: "", kind: Service, name: doorward }]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: { name: doorward, namespace: app }
spec:
  targetRefs: [{ group: gateway.networking.k8s.io, kind: HTTPRoute, name: app }]
  extAuth:
    failOpen: false
    # The default is 403.
    statusOnError: 503
    # A request that meets an expired session waits for the provider.
    timeout: 15s
    # Leave `headersToExtAuth` out. Doorward then gets every header, and has the forged ones removed.
    grpc:
      backendRefs: [{ name: doorward, namespace: doorward, port: 9000 }]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: { name: app, namespace: app }
spec:
  parentRefs: [{ name: public, namespace: gateway }]
  hostnames: [app.example.com]
  rules:
    - backendRefs: [{ name: app, port: 3000 }]
      # By default Envoy ends every response after 15 seconds, a download too.
      timeouts: { request: 0s }
