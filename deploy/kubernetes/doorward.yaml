apiVersion: apps/v1
kind: Deployment
metadata:
  name: doorward
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/name: doorward }
  template:
    metadata:
      labels: { app.kubernetes.io/name: doorward }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # preStop, then `limits.drain`, then `limits.provider_timeout` for refreshes under way.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: doorward }
      containers:
        - name: doorward
          image: doorward
          args: [--config, /etc/doorward/config.toml, --listen, "0.0.0.0:8080"]
          ports:
            - { name: http, containerPort: 8080 }
            - { name: metrics, containerPort: 9090 }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # The ingress goes on sending until it hears that the pod is leaving.
            preStop:
              sleep: { seconds: 5 }
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/doorward, readOnly: true }
            - { name: secrets, mountPath: /etc/doorward-secrets, readOnly: true }
      volumes:
        - name: config
          configMap: { name: doorward }
        - name: secrets
          secret: { secretName: doorward, defaultMode: 288 } # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: doorward
spec:
  selector: { app.kubernetes.io/name: doorward }
  ports:
    - { name: http, port: 80, targetPort: http }
    # For gateways that use `forward_auth.grpc`.
    - { name: grpc, port: 9000, targetPort: http, appProtocol: kubernetes.io/h2c }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: doorward
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: doorward }
