groups:
  - name: doorward
    rules:
      - alert: DoorwardDown
        expr: up{job="doorward"} == 0 or absent(up{job="doorward"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus cannot reach Doorward"
          description: "Check that the process runs and that metrics.listen is set."

      - alert: DoorwardStoreDown
        expr: doorward_store_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use its store"
          description: "It answers 503 to sessions and tokens. Check NATS and the network to it."

      - alert: DoorwardStoreFull
        expr: doorward_store_writable == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its store"
          description: "Sign-ins and revocations get 503. Check the disk, store.max_bytes and NATS's max_file_store."

      - alert: DoorwardUpstreamDown
        expr: max by (job, upstream) (doorward_upstream_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No server of {{ $labels.upstream }} takes connections"
          description: "Its routes answer 502."

      - alert: DoorwardUpstreamServerDown
        expr: min by (job, upstream, server) (doorward_upstream_up) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} of {{ $labels.upstream }} takes no connections"
          description: "The last attempt of at least one replica failed."

      - alert: DoorwardManyErrors
        expr: >-
          sum by (job, upstream) (rate(doorward_requests_total{status="5xx"}[5m]))
          / sum by (job, upstream) (rate(doorward_requests_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of answers are 5xx"
          description: "doorward_refusals_total shows which of them are Doorward's own."

      - alert: DoorwardProviderUnavailable
        expr: sum by (job) (increase(doorward_refusals_total{reason="provider_unavailable"}[10m])) > 3
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A provider cannot be used"
          description: "Sign-ins or refreshes get 503. Run doorward check --online."

      - alert: DoorwardInternalErrors
        expr: increase(doorward_refusals_total{reason="internal"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} failed a request by its own fault"
          description: "The log lines with the code internal say why."

      - alert: DoorwardManyBadCredentials
        expr: sum by (job) (rate(doorward_refusals_total{reason="auth_invalid"}[5m])) > 5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over five bad credentials a second"
          description: "Someone is guessing, or a client holds a revoked token. The audit trail has the addresses."

      - alert: DoorwardConfigRefused
        expr: doorward_config_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs on an old config"
          description: "It refused the one on disk, and may not start again. The log says why."

      - alert: DoorwardCertificateExpiring
        expr: doorward_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "A certificate of {{ $labels.instance }} expires within 14 days"
          description: "Replace its file, or look for ACME failures in the log."
