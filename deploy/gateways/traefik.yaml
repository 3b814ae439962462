# Traefik's Kubernetes CRD provider. It needs traefik-values.yaml, and `ingress = "traefik"` in `[forward_auth]`.
# No reference crosses a namespace, so copy the Middlewares to each app's.

# This would change the request's meaning after it was authorized, so Doorward refuses a request that has it.
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: { name: doorward-clean, namespace: app }
spec:
  headers:
    customRequestHeaders: { X-Rewrite-URL: "" }
---
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: { name: doorward, namespace: app }
spec:
  # Leave `authRequestHeaders` out. Doorward then gets the cookie, and the headers that show which site sent it.
  forwardAuth:
    # Traefik itself, which passes the call on. A direct call that fails would be a 500, not a 503.
    address: http://127.0.0.1:8099/_auth/verify
    # With true, a client's X-Forwarded-Uri could be authorized in place of its real address.
    trustForwardHeader: false
    maxResponseBodySize: 1048576
    # Each replaces the client's header, or removes it. Add each of `[headers]` and `jwt_header`.
    authResponseHeaders:
      - X-Forwarded-User
      - X-Forwarded-Preferred-Username
      - X-Forwarded-Email
      - X-Forwarded-Groups
      - X-Forwarded-Roles
      - X-Forwarded-Scopes
      - X-Forwarded-Token-Id
      - X-Forwarded-Session-Key
      - X-Forwarded-Amr
      - X-Forwarded-Actor
      - X-Forwarded-Auth-Method
      - X-Forwarded-Truncated
      - X-Request-Id
    # These are removed, unless the answer has them. Backends trust them, or they change a request's meaning.
    # The first three lines are every X-Forwarded- name but Traefik's own: For, Host, Port, Proto and Server.
    authResponseHeadersRegex: "(?i)^(x-forwarded-(|fo?|h|hos?|p|por?|pr|prot?|s|ser?|serve?\
      |([^fhps]|f[^o]|fo[^r]|for.|h[^o]|ho[^s]|hos[^t]|host.|p[^or]|po[^r]|por[^t]|port.\
      |pr[^o]|pro[^t]|prot[^o]|proto.|s[^e]|se[^r]|ser[^v]|serv[^e]|serve[^r]|server.).*)\
      |(x-)?forwarded|(x|true)-client-ip|remote-.*|gap-auth\
      |x-(remote|auth-request|webauth|pomerium|authentik|vouch)-.*\
      |(x-goog-authenticated-user|x-goog-iap|x-amzn-oidc|tailscale-user)-.*\
      |x-ms-client-principal(-.*)?|cf-access-authenticated-user-email\
      |x-original-(url|uri|method)|proxy)$"
---
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: { name: doorward-drop-token, namespace: app }
spec:
  headers:
    customRequestHeaders: { Authorization: "" }
    # Traefik cannot copy Doorward's CORS headers. `*` allows no cookie, and a page with a token passed a preflight.
    customResponseHeaders: { Access-Control-Allow-Origin: "*", Access-Control-Expose-Headers: "*" }
---
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: { name: unavailable, namespace: doorward }
spec:
  errors:
    status: ["502", "504"]
    statusRewrites: { "502": 503, "504": 503 }
    service: { name: doorward, port: http }
    query: /_auth/readyz
---
apiVersion: traefik.io/v1alpha1
kind: IngressRoute
metadata: { name: doorward-verify, namespace: doorward }
spec:
  # Put no other route on this entry point: its 200 would let a request in.
  entryPoints: [doorward]
  routes:
    - match: Path(`/_auth/verify`)
      middlewares: [{ name: unavailable }]
      services: [{ name: doorward, port: http }]
---
apiVersion: traefik.io/v1alpha1
kind: IngressRoute
metadata: { name: doorward, namespace: doorward }
spec:
  entryPoints: [websecure]
  tls: {}
  # Only the middleware may ask at /_auth/verify, so each rule leaves that out.
  routes:
    - match: Host(`auth.example.com`) && !PathPrefix(`/_auth/verify`)
      services: [{ name: doorward, port: http }]
    # Sign-in and handoff, and the metadata that `doorward login`, apps and MCP clients read. Name each app's host.
    - match: >-
        Host(`app.example.com`) && !PathPrefix(`/_auth/verify`) && PathRegexp(
        `^/(_auth|\.well-known/(oauth-(authorization-server|protected-resource)|openid-configuration/_auth|webfinger))(/|$)`)
      priority: 10000
      services: [{ name: doorward, port: http }]
    # Traefik cannot turn an auth answer into a CORS preflight's, so Doorward itself gets those.
    - match: >-
        Host(`app.example.com`) && !PathPrefix(`/_auth/verify`)
        && Method(`OPTIONS`) && HeaderRegexp(`Access-Control-Request-Method`, `.`)
      priority: 10000
      services: [{ name: doorward, port: http }]
    # Optional: streams pass through Doorward, which closes them when their credential is revoked.
    - match: >-
        Host(`app.example.com`) && !PathPrefix(`/_auth/verify`)
        && (HeaderRegexp(`Upgrade`, `(?i)websocket`) || HeaderRegexp(`Accept`, `text/event-stream`))
      priority: 10000
      services: [{ name: doorward, port: http }]
---
apiVersion: traefik.io/v1alpha1
kind: IngressRoute
metadata: { name: app, namespace: app }
spec:
  entryPoints: [websecure]
  tls: {}
  routes:
    - match: Host(`app.example.com`)
      # First, so that Doorward sees the address before another middleware rewrites it.
      middlewares: [{ name: doorward-clean }, { name: doorward }]
      services: [{ name: app, port: 3000 }]
    # The token of an agent or a service account is for Doorward alone.
    - match: Host(`app.example.com`) && HeaderRegexp(`Authorization`, `(^|\s)(dw[as]\.|eyJkdyI6ImEi)`)
      middlewares: [{ name: doorward-clean }, { name: doorward }, { name: doorward-drop-token }]
      services: [{ name: app, port: 3000 }]
