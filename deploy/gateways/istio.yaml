# An Istio gateway, over gRPC. It needs istio-values.yaml, routes.yaml, and `grpc = true` in `[forward_auth]`.
# Give Doorward's pods no sidecar or waypoint: it must see the gateway's own address, and refuses a relayed call.

apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: { name: doorward, namespace: gateway }
spec:
  targetRefs: [{ group: gateway.networking.k8s.io, kind: Gateway, name: public }]
  action: CUSTOM
  provider: { name: doorward }
  rules:
    - to:
        - operation:
            # Istio compares the port too, so a client could otherwise add one and skip the policy.
            hosts: [app.example.com, "app.example.com:*"]
            # Nobody is asked about these, so routes.yaml must send them to Doorward on each of the hosts.
            notPaths:
              - /_auth
              - /_auth/*
              - /.well-known/oauth-authorization-server
              - /.well-known/oauth-authorization-server/*
              - /.well-known/oauth-protected-resource
              - /.well-known/oauth-protected-resource/*
              - /.well-known/openid-configuration/_auth
              - /.well-known/openid-configuration/_auth/*
              - /.well-known/webfinger
              - /.well-known/webfinger/*
              - /streams/*
---
# The policy covers every route, and takes the credential out. So a stream that passes through Doorward must be exempt,
# and is chosen by its path. Do not use streams.yaml: an exemption by header would also open the app's other rules.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: { name: app-streams, namespace: doorward }
spec:
  parentRefs: [{ name: public, namespace: gateway }]
  hostnames: [app.example.com]
  rules:
    # Change or remove it together with its line in `notPaths`. The app's route must have no rule under this path.
    - matches:
        - path: { type: PathPrefix, value: /streams }
      filters:
        - type: RequestHeaderModifier
          requestHeaderModifier: { remove: [X-Forwarded-Host] }
      backendRefs: [{ name: doorward, port: 80 }]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: { name: app, namespace: app }
spec:
  parentRefs: [{ name: public, namespace: gateway }]
  hostnames: [app.example.com]
  rules:
    - backendRefs: [{ name: app, port: 3000 }]
