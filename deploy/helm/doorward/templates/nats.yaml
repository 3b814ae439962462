{{- define "doorward.natsConfig" -}}
server_name: $POD_NAME
port: 4222
http_port: 8222
lame_duck_grace_period: 5s
lame_duck_duration: 30s

# Without `always`, a power cut can undo the last two minutes of revocations.
jetstream { store_dir: /data, sync_interval: always }
authorization { user: doorward, password: $QUOTED_PASSWORD }
{{- if gt (int .Values.nats.replicas) 1 }}

cluster {
  name: doorward
  port: 6222
  no_advertise: true
  authorization { user: route, password: $QUOTED_PASSWORD }
  routes: $ROUTES
}
{{- end }}
{{- end -}}

{{- if .Values.nats.deploy -}}
{{- include "doorward.check" . -}}
{{- $name := print (include "doorward.name" .) "-nats" -}}
{{- $nodes := int .Values.nats.replicas -}}
{{- $routes := list -}}
{{- range until $nodes -}}
  {{- $routes = append $routes (printf "nats://route:$(PASSWORD)@%s-%d.%s:6222" $name . $name) -}}
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
data:
  nats.conf: | {{- include "doorward.natsConfig" . | nindent 4 }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
spec:
  serviceName: {{ $name }}
  replicas: {{ $nodes }}
  # No node is ready until a majority is up.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "doorward.natsSelector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "doorward.natsSelector" . | nindent 8 }}
      annotations:
        checksum/config: {{ include "doorward.natsConfig" . | sha256sum | quote }}
    spec:
      {{- include "doorward.pod" (list . "doorward.natsSelector") | nindent 6 }}
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      containers:
        - name: nats
          image: {{ quote .Values.nats.image }}
          command: [nats-server, --config, /etc/nats/nats.conf]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - name: PASSWORD
              valueFrom:
                secretKeyRef: { name: {{ include "doorward.secretName" . | quote }}, key: nats-password }
            # NATS parses a variable as config, so a password must reach it in quotes.
            - name: QUOTED_PASSWORD
              value: '"$(PASSWORD)"'
            - name: ROUTES
              value: {{ toJson $routes | squote }}
          ports:
            - { name: client, containerPort: 4222 }
            - { name: cluster, containerPort: 6222 }
            - { name: monitor, containerPort: 8222 }
          livenessProbe:
            httpGet: { path: "/healthz?js-enabled-only=true", port: monitor }
            initialDelaySeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # Ready once it has caught up, so that a rolling restart keeps a majority.
          readinessProbe:
            httpGet: { path: /healthz, port: monitor }
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Hands over what it leads before it stops.
            preStop:
              exec:
                command: [sh, -c, "kill -USR2 1 && sleep 40"]
          resources: {{ toJson .Values.nats.resources }}
          securityContext: {{ toJson .Values.securityContext }}
          volumeMounts:
            - { name: config, mountPath: /etc/nats, readOnly: true }
            - { name: data, mountPath: /data }
      volumes:
        - name: config
          configMap: { name: {{ $name }} }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.nats.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ quote .Values.nats.size }} }
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
spec:
  clusterIP: None
  # The nodes must find each other before any is ready.
  publishNotReadyAddresses: true
  selector: {{- include "doorward.natsSelector" . | nindent 4 }}
  ports:
    - { name: client, port: 4222 }
    - { name: cluster, port: 6222 }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "doorward.natsSelector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {{- include "doorward.selector" . | nindent 14 }}
      ports: [{ port: client }]
    - from:
        - podSelector:
            matchLabels: {{- include "doorward.natsSelector" . | nindent 14 }}
      ports: [{ port: cluster }]
{{- if gt $nodes 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{- include "doorward.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "doorward.natsSelector" . | nindent 6 }}
{{- end }}
{{- end }}
