# Values for Istio's istiod chart. With istioctl, put `meshConfig` under the IstioOperator's `spec`.
# This list replaces the one that you have, so keep your other providers in it.

meshConfig:
  extensionProviders:
    - name: doorward
      envoyExtAuthzGrpc:
        service: doorward.doorward.svc.cluster.local
        port: 9000
        failOpen: false
        # The default is 403.
        statusOnError: "503"
        # A request that meets an expired session waits for the provider. The default is ten minutes.
        timeout: 15s
