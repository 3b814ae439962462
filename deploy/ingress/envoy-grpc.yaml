# Doorward in front of a service, as a whole Envoy configuration that asks over gRPC. It needs `forward_auth.grpc = true`.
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
                  # For the requests that go to Doorward itself, which believes Envoy.
                  request_headers_to_add:
                    - header: { key: x-forwarded-host, value: "%REQ(:authority)%" }
                      append_action: OVERWRITE_IF_EXISTS_OR_ADD
                  virtual_hosts:
                    # Copy this for each host, that of `public_url` too, with a cluster for its app.
                    - name: app
                      domains: [app.example.com]
                      routes:
                        # No client may ask here.
                        - match: { prefix: /_auth/verify }
                          direct_response: { status: 404 }
                        - match:
                            safe_regex: { regex: '/_auth(/.*)?|/\.well-known/(oauth-authorization-server(/_auth)?|openid-configuration/_auth)/?' }
                          # By default Envoy ends every response after 15 seconds, an export or a stream too.
                          route: { cluster: doorward, timeout: 0s }
                          typed_per_filter_config: &unchecked
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: { prefix: /.well-known/oauth-protected-resource }
                          route: { cluster: doorward }
                          typed_per_filter_config: *unchecked
                        # Leave this out if your backend answers WebFinger itself.
                        - match: { path_separated_prefix: /.well-known/webfinger }
                          route: { cluster: doorward }
                          typed_per_filter_config: *unchecked
                        # So that revocation closes WebSockets and event streams, give Doorward's route an `upstream`,
                        # and uncomment these.
                        # - match:
                        #     prefix: /
                        #     headers: [{ name: upgrade, string_match: { exact: websocket, ignore_case: true } }]
                        #   route: { cluster: doorward, timeout: 0s }
                        #   typed_per_filter_config: *unchecked
                        # - match:
                        #     prefix: /
                        #     headers: [{ name: accept, string_match: { contains: text/event-stream } }]
                        #   route: { cluster: doorward, timeout: 0s }
                        #   typed_per_filter_config: *unchecked
                        - match: { prefix: / }
                          route: { cluster: app, timeout: 0s }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      # Each header as it came. Otherwise Envoy joins repeated ones.
                      encode_raw_headers: true
                      grpc_service:
                        envoy_grpc: { cluster_name: doorward_grpc }
                        # A request that meets an expired session waits for the provider.
                        timeout: 15s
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
    - name: doorward_grpc
      type: STRICT_DNS
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
      load_assignment:
        cluster_name: doorward_grpc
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
