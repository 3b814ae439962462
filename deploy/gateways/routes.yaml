# Doorward's own paths, for every Gateway API recipe. The Gateway's `allowedRoutes` must admit this namespace.

apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: { name: doorward, namespace: doorward }
spec:
  parentRefs: [{ name: public, namespace: gateway }]
  # Doorward's host, and each app's.
  hostnames: [auth.example.com, app.example.com]
  rules:
    # Only the gateway itself may ask here. With no backend, it answers a client with an error.
    - matches:
        - path: { type: PathPrefix, value: /_auth/verify }
        - path: { type: PathPrefix, value: /envoy.service.auth.v3.Authorization }
    # Sign-in, callback and handoff, and the metadata that `doorward login`, apps and MCP clients read.
    - matches:
        - path: { type: PathPrefix, value: /_auth }
        - path: { type: PathPrefix, value: /.well-known/oauth-authorization-server }
        - path: { type: PathPrefix, value: /.well-known/oauth-protected-resource }
        - path: { type: PathPrefix, value: /.well-known/openid-configuration/_auth }
        - path: { type: PathPrefix, value: /.well-known/webfinger }
      filters:
        # Envoy passes the client's on, and Doorward would take it for the gateway's.
        - type: RequestHeaderModifier
          requestHeaderModifier: { remove: [X-Forwarded-Host] }
      backendRefs: [{ name: doorward, port: 80 }]
      # By default Envoy ends every response after 15 seconds, an export too.
      timeouts: { request: 0s }
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: { name: doorward-home, namespace: doorward }
spec:
  parentRefs: [{ name: public, namespace: gateway }]
  hostnames: [auth.example.com]
  rules:
    - matches:
        - path: { type: Exact, value: / }
      filters:
        - type: RequestHeaderModifier
          requestHeaderModifier: { remove: [X-Forwarded-Host] }
      backendRefs: [{ name: doorward, port: 80 }]
