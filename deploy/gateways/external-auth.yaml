# Gateway API's ExternalAuth filter (GEP-1494), as in Cilium 1.20. It needs the experimental channel's CRDs,
# routes.yaml, and `grpc = true` in `[forward_auth]`.
#
# The filter has no field for a timeout or for the status of a failed call. Cilium waits 200 ms, and then answers 403.
# Cilium 1.20.0 skips the filter, and lets everyone in, if the ReferenceGrant or Doorward's Service is missing.
# Do not use `protocol: HTTP`: its lists cannot name every header that a client could forge.

apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata: { name: external-auth, namespace: doorward }
spec:
  # One entry for each app's namespace.
  from: [{ group: gateway.networking.k8s.io, kind: HTTPRoute, namespace: app }]
  to: [{ group: "", kind: Service, name: doorward }]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: { name: app, namespace: app }
spec:
  parentRefs: [{ name: public, namespace: gateway }]
  hostnames: [app.example.com]
  rules:
    - filters:
        # Every rule needs this filter.
        - type: ExternalAuth
          externalAuth:
            protocol: GRPC
            backendRef: { name: doorward, namespace: doorward, port: 9000 }
            # With no `allowedHeaders`, Doorward gets every header, and has the forged ones removed.
            grpc: {}
      backendRefs: [{ name: app, port: 3000 }]
      # By default Envoy ends every response after 15 seconds, a download too.
      timeouts: { request: 0s }
