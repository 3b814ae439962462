# Values for Traefik's chart. This list replaces the one that you have, so keep your other arguments in it.

additionalArguments:
  # The middleware asks Doorward through this entry point, which leaves the client's address as it is.
  - --entryPoints.doorward.address=127.0.0.1:8099
  - --entryPoints.doorward.forwardedHeaders.trustedIPs=127.0.0.1/32
  - --entryPoints.doorward.forwardedHeaders.notAppendXForwardedFor=true
  # Without a default, a route that names no entry point would join that one too, and could answer for Doorward.
  - --entryPoints.web.asDefault=true
  - --entryPoints.websecure.asDefault=true
  # While no pod is ready, answer 503, not 404.
  - --providers.kubernetesCRD.allowEmptyServices=true
