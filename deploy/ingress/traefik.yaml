# Doorward in front of a service, for Traefik's file provider. It needs `forward_auth.ingress = "traefik"`.
# See docs/guides/forward-auth.md.

http:
  middlewares:
    doorward:
      chain:
        middlewares: [doorward-clean, doorward-ask]

    # This would change the request's meaning after it was authorized, so Doorward refuses a request that has it.
    doorward-clean:
      headers:
        customRequestHeaders: { X-Rewrite-URL: "" }

    doorward-drop-token:
      headers:
        customRequestHeaders: { Authorization: "" }
        # Traefik cannot copy Doorward's CORS headers. `*` allows no cookie, and a page with a token passed a preflight.
        customResponseHeaders: { Access-Control-Allow-Origin: "*", Access-Control-Expose-Headers: "*" }

    doorward-ask:
      forwardAuth:
        address: http://doorward:8080/_auth/verify
        # With true, a client's X-Forwarded-Uri could be authorized in place of its real address.
        trustForwardHeader: false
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

  routers:
    # Doorward's own endpoints, and the metadata that `doorward login`, apps and MCP clients read, on every host.
    # Only the middleware may ask at /verify. Leave `webfinger` out if your backend answers that itself.
    doorward:
      rule: >-
        Path(`/_auth`) || (PathPrefix(`/_auth/`) && !PathPrefix(`/_auth/verify`))
        || PathRegexp(`^/\.well-known/(oauth-authorization-server(/_auth)?|openid-configuration/_auth|webfinger)/?$`)
        || PathPrefix(`/.well-known/oauth-protected-resource`)
      priority: 10000
      service: doorward
      tls: {}
    app:
      rule: Host(`app.example.com`)
      # First, so that it sees the address before another middleware rewrites it.
      middlewares: [doorward]
      service: app
      tls: {}
    # A token for one app or MCP server, or a service account's, is for Doorward alone.
    app-oauth:
      rule: Host(`app.example.com`) && HeaderRegexp(`Authorization`, `(^|\s)(dw[as]\.|eyJkdyI6ImEi)`)
      middlewares: [doorward, doorward-drop-token]
      service: app
      tls: {}
    # Traefik cannot turn an auth answer into a CORS preflight's, so Doorward itself gets those of a route's `origins`.
    app-preflight:
      rule: >-
        Host(`app.example.com`) && !PathPrefix(`/_auth/verify`)
        && Method(`OPTIONS`) && Header(`Origin`, `https://spa.example.com`)
      service: doorward
      tls: {}
    # The same for a page that calls an API with a token. Leave this out if your backend answers such preflights itself.
    app-token-preflight:
      rule: >-
        Host(`app.example.com`) && !PathPrefix(`/_auth/verify`)
        && Method(`OPTIONS`) && HeaderRegexp(`Access-Control-Request-Headers`, `authorization`)
      service: doorward
      tls: {}

  services:
    doorward:
      loadBalancer:
        servers:
          - url: http://doorward:8080
    app:
      loadBalancer:
        servers:
          - url: http://app:3000
