# Sends an app's WebSockets and event streams through Doorward, which closes them when their credential is revoked.
# Doorward authorizes them as a proxy, so this route has no auth filter, and Doorward's route needs an `upstream`.

apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: { name: app-streams, namespace: doorward }
spec:
  parentRefs: [{ name: public, namespace: gateway }]
  hostnames: [app.example.com]
  rules:
    # A longer path wins over headers. If the app's own route has a rule for /api, repeat these with that path.
    - matches:
        - path: { type: PathPrefix, value: / }
          headers: [{ name: Upgrade, type: RegularExpression, value: "(?i)websocket" }]
        - path: { type: PathPrefix, value: / }
          headers: [{ name: Accept, type: RegularExpression, value: ".*text/event-stream.*" }]
        # A client can leave Accept out, and other streams have no such header. Name those by their path.
        - path: { type: PathPrefix, value: /streams }
      filters:
        - type: RequestHeaderModifier
          requestHeaderModifier: { remove: [X-Forwarded-Host] }
      backendRefs: [{ name: doorward, port: 80 }]
      timeouts: { request: 0s }
