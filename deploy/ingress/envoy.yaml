# Doorward in front of a service, as a whole Envoy configuration. It needs `forward_auth.ingress = "envoy"`.
# Add your TLS to the listener. See docs/guides/forward-auth.md.

static_resources:
  listeners:
    - address:
        socket_address: { address: 0.0.0.0, port_value: 10000 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # Without it, the client's X-Forwarded-For and X-Forwarded-Proto would stand.
                use_remote_address: true
                # Envoy adds to the client's X-Forwarded-For. Behind a load balancer, use `xff_num_trusted_hops` instead.
                early_header_mutation_extensions:
                  - name: envoy.http.early_header_mutation.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - remove: x-forwarded-for
                normalize_path: true
                # How long a stream or a WebSocket may be silent. Envoy's default is five minutes.
                stream_idle_timeout: 3600s
                upgrade_configs:
                  - upgrade_type: websocket
                route_config:
                  # `domains` then match on any port, and the backend is still told the port.
                  ignore_port_in_host_matching: true
                  # Envoy does not set these itself, so they could only be the client's.
                  request_headers_to_remove: [x-forwarded-prefix]
                  request_headers_to_add:
                    - header: { key: x-forwarded-host, value: "%REQ(:authority)%" }
                      append_action: OVERWRITE_IF_EXISTS_OR_ADD
                  # Doorward's CORS headers go on the backend's response, unless that has its own.
                  response_headers_to_add:
                    - header:
                        key: access-control-allow-origin
                        value: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:access-control-allow-origin)%"
                      append_action: ADD_IF_ABSENT
                    - header:
                        key: access-control-allow-credentials
                        value: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:access-control-allow-credentials)%"
                      append_action: ADD_IF_ABSENT
                    - header:
                        key: access-control-expose-headers
                        value: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:access-control-expose-headers)%"
                      append_action: ADD_IF_ABSENT
                    - header:
                        key: vary
                        value: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:vary)%"
                      append_action: APPEND_IF_EXISTS_OR_ADD
                  virtual_hosts:
                    # Copy this for each host, that of `public_url` too, with a cluster for its app.
                    - name: app
                      domains: [app.example.com]
                      routes:
                        # Only the filter may ask here.
                        - match: { prefix: /_auth/verify }
                          direct_response: { status: 404 }
                        - match:
                            safe_regex: { regex: '/_auth(/.*)?|/\.well-known/(oauth-authorization-server(/_auth)?|openid-configuration/_auth)/?' }
                          # By default Envoy ends every response after 15 seconds, an export or a stream too.
                          route: { cluster: doorward, timeout: 0s }
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: { prefix: /.well-known/oauth-protected-resource }
                          route: { cluster: doorward }
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        # Leave this out if your backend answers WebFinger itself.
                        - match: { path_separated_prefix: /.well-known/webfinger }
                          route: { cluster: doorward }
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: { prefix: / }
                          route: { cluster: app, timeout: 0s }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      # All of them: Doorward's answer names those that Envoy must remove, among those that it sees.
                      allowed_headers:
                        patterns:
                          - safe_regex: { regex: ".+" }
                      http_service:
                        # A request that meets an expired session waits for the provider.
                        server_uri: { uri: "http://doorward:8080", cluster: doorward, timeout: 15s }
                        path_prefix: /_auth/verify
                        authorization_response:
                          # Each replaces the client's header. Add each of `[headers]` and `jwt_header`.
                          allowed_upstream_headers:
                            patterns:
                              - exact: x-forwarded-user
                              - exact: x-forwarded-preferred-username
                              - exact: x-forwarded-email
                              - exact: x-forwarded-groups
                              - exact: x-forwarded-roles
                              - exact: x-forwarded-scopes
                              - exact: x-forwarded-token-id
                              - exact: x-forwarded-session-key
                              - exact: x-forwarded-amr
                              - exact: x-forwarded-actor
                              - exact: x-forwarded-auth-method
                              - exact: x-forwarded-truncated
                          dynamic_metadata_from_headers:
                            patterns: [{ prefix: access-control- }, { exact: vary }]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: doorward
      type: STRICT_DNS
      load_assignment:
        cluster_name: doorward
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: doorward, port_value: 8080 }
    - name: app
      type: STRICT_DNS
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: app, port_value: 3000 }
