# Envoy Gateway 1.8 or newer, over HTTP. It needs routes.yaml, and `ingress = "envoy"` in `[forward_auth]`.
# Prefer envoy-gateway-grpc.yaml, which needs no lists and keeps Doorward's cookie from the app.

# Doorward sees only the headers that are listed for it, so the gateway must remove the forged ones, on all its routes.
# A Gateway takes one ClientTrafficPolicy: if it has one, add this to it.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata: { name: doorward, namespace: gateway }
spec:
  targetRefs: [{ group: gateway.networking.k8s.io, kind: Gateway, name: public }]
  headers:
    earlyRequestHeaders:
      removeOnMatch:
        # Envoy then sets X-Forwarded-For and -Proto anew. Behind a load balancer that sets them, use gRPC instead.
        - { type: RegularExpression, value: "(x-)?forwarded(-.*)?" }
        # Backends trust these from other gateways.
        - { type: RegularExpression, value: "x-real-ip|(x|true)-client-ip|remote-(user|groups|email|name)|gap-auth" }
        - { type: RegularExpression, value: "x-(remote|auth-request|webauth|pomerium|authentik|vouch)-.*" }
        - { type: RegularExpression, value: "(x-goog-authenticated-user|x-goog-iap|x-amzn-oidc|tailscale-user)-.*" }
        - { type: RegularExpression, value: "x-ms-client-principal(-.*)?|cf-access-authenticated-user-email" }
        # These would change the request's meaning after it was authorized.
        - { type: RegularExpression, value: "x-original-(url|uri|method)|x-rewrite-url|proxy" }
        # Some backends read X.Forwarded.User as X-Forwarded-User.
        - { type: RegularExpression, value: "[a-z].*[^a-z0-9-].*" }
---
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
    # Envoy adds Host and Authorization.
    headersToExtAuth:
      # Never the cookie without the next four, which show that another site sent the request.
      - cookie
      - origin
      - sec-fetch-site
      - sec-websocket-key
      - sec-websocket-version
      - x-api-key
      # A backend may take these for the method.
      - x-http-method-override
      - x-http-method
      - x-method-override
      - x-forwarded-for
      - x-forwarded-proto
      - x-request-id
      - traceparent
      - access-control-request-method
      - access-control-request-headers
      # These tell a browser, which is sent to sign in, from a program.
      - accept
      - accept-language
      - content-type
      - referer
      - sec-fetch-dest
      - sec-fetch-mode
      - upgrade-insecure-requests
      - user-agent
      - x-requested-with
    http:
      backendRefs: [{ name: doorward, namespace: doorward, port: 80 }]
      path: /_auth/verify
      # Each replaces the client's header. Add each of `[headers]` and `jwt_header`, or a client can forge it.
      headersToBackend:
        - x-forwarded-user
        - x-forwarded-preferred-username
        - x-forwarded-email
        - x-forwarded-groups
        - x-forwarded-roles
        - x-forwarded-scopes
        - x-forwarded-token-id
        - x-forwarded-session-key
        - x-forwarded-amr
        - x-forwarded-actor
        - x-forwarded-auth-method
        - x-forwarded-truncated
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
