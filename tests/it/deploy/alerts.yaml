# For `promtool test rules`: a healthy replica raises no alert, and one with every fault raises each.
rule_files: [../../../deploy/monitoring/alerts.yaml]

tests:
  - name: healthy
    interval: 1m
    input_series:
      - { series: 'up{job="doorward"}', values: 1x70 }
      - { series: doorward_store_up, values: 1x70 }
      - { series: doorward_store_writable, values: 1x70 }
      - { series: doorward_config_ok, values: 1x70 }
      - { series: 'doorward_upstream_up{upstream="app",server="a"}', values: 1x70 }
      - { series: 'doorward_requests_total{upstream="app",status="2xx"}', values: 0+1000x70 }
      - { series: 'doorward_requests_total{upstream="app",status="5xx"}', values: 0+10x70 }
      - { series: 'doorward_refusals_total{reason="auth_invalid"}', values: 0+10x70 }
      - { series: 'doorward_refusals_total{reason="provider_unavailable"}', values: 9x70 }
      - { series: 'doorward_refusals_total{reason="internal"}', values: 1x70 }
      - { series: doorward_certificate_expiry_timestamp_seconds, values: 2592000x70 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 70m, exp_samples: [] }

  - name: broken
    interval: 1m
    input_series:
      - { series: 'up{job="doorward"}', values: 0x70 }
      - { series: doorward_store_up, values: 0x70 }
      - { series: doorward_store_writable, values: 0x70 }
      - { series: doorward_config_ok, values: 0x70 }
      - { series: 'doorward_upstream_up{upstream="app",server="a"}', values: 0x70 }
      - { series: 'doorward_requests_total{upstream="app",status="2xx"}', values: 0+1000x70 }
      - { series: 'doorward_requests_total{upstream="app",status="5xx"}', values: 0+100x70 }
      - { series: 'doorward_refusals_total{reason="auth_invalid"}', values: 0+600x70 }
      - { series: 'doorward_refusals_total{reason="provider_unavailable"}', values: 0+1x70 }
      - { series: 'doorward_refusals_total{reason="internal"}', values: 0+1x70 }
      - { series: doorward_certificate_expiry_timestamp_seconds, values: 86400x70 }
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 70m
        exp_samples: [{ labels: "{}", value: 11 }]
