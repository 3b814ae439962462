# Envoy Gateway 1.8 or newer, over gRPC. It needs routes.yaml, and `grpc = true` in `[forward_auth]`.

# Without this, a policy is invalid while Doorward has no ready pod, and its routes answer 500, not 503.
# Name it in the Gateway's `infrastructure.parametersRef`, or add the field to the EnvoyProxy that you have.
# It holds for every route. A BackendTrafficPolicy with `routingType: Endpoint` undoes it for an app.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata: { name: public, namespace: gateway }
spec:
  routingType: Service
---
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
