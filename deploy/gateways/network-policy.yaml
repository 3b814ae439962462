# Lets only the gateway reach Doorward. Your cluster's network plugin must enforce NetworkPolicies.

apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: doorward, namespace: doorward }
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: doorward, app.kubernetes.io/instance: doorward }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: metrics }]
    - ports: [{ port: http }]
      # Keep your gateway's entry. Cilium's is no pod: also apply a CiliumNetworkPolicy with `fromEntities: [ingress]`.
      from:
        # Envoy Gateway
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: envoy-gateway-system }
          podSelector:
            matchLabels:
              gateway.envoyproxy.io/owning-gateway-namespace: gateway
              gateway.envoyproxy.io/owning-gateway-name: public
        # Istio
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: gateway }
          podSelector:
            matchLabels: { gateway.networking.k8s.io/gateway-name: public }
        # Traefik
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: traefik }
          podSelector:
            matchLabels: { app.kubernetes.io/name: traefik }
