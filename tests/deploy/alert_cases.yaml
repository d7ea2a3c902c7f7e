# For `promtool test rules`. Each case lists every alert that fires after twenty minutes.
rule_files: [../../deploy/prometheus/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a healthy bridge
    interval: 1m
    input_series:
      - {series: 'up{job="fieldbridge"}', values: 1x20}
      - {series: 'fieldbridge_device_online{device="a"}', values: 1x20}
      - {series: 'fieldbridge_station_online{device="a", station="s1"}', values: 1x20}
      - {series: 'fieldbridge_device_tags{device="a", quality="bad"}', values: 0x20}
      - {series: 'fieldbridge_device_reads_total{device="a"}', values: 0+600x20}
      - {series: 'fieldbridge_device_errors_total{device="a"}', values: 0+1x20}
      - {series: 'fieldbridge_events_total{kind="write", result="ok"}', values: 0+9x20}
      - {series: 'fieldbridge_worker_restarts_total', values: 3x20}
      - {series: 'fieldbridge_opcua_certificate_expiry_timestamp_seconds', values: 8640000x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}

  - name: a device that is off raises one alert, and none for its stations, tags and errors
    interval: 1m
    input_series:
      - {series: 'fieldbridge_device_online{device="a"}', values: 0x20}
      - {series: 'fieldbridge_station_online{device="a", station="s1"}', values: 0x20}
      - {series: 'fieldbridge_device_tags{device="a", quality="bad"}', values: 50x20}
      - {series: 'fieldbridge_device_reads_total{device="a"}', values: 0x20}
      - {series: 'fieldbridge_device_errors_total{device="a"}', values: 0+9x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="DeviceOffline"}', value: 1}

  - name: a disabled device is not offline, but is not forgotten
    interval: 1m
    input_series:
      - {series: 'fieldbridge_device_online{device="a"}', values: 0x730}
      - {series: 'fieldbridge_device_enabled{device="a"}', values: 0x730}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 725m
        exp_samples:
          - {labels: '{alertname="DeviceLeftDisabled"}', value: 1}

  - name: all else that can go wrong
    interval: 1m
    input_series:
      - {series: 'up{job="fieldbridge"}', values: 0x20}
      - {series: 'fieldbridge_device_online{device="a"}', values: 1x20}
      - {series: 'fieldbridge_station_online{device="a", station="s1"}', values: 0x20}
      - {series: 'fieldbridge_device_tags{device="a", quality="bad"}', values: 5x20}
      - {series: 'fieldbridge_device_reads_total{device="a"}', values: 0+600x20}
      - {series: 'fieldbridge_device_errors_total{device="a"}', values: 0+60x20}
      - {series: 'fieldbridge_device_overruns_total{device="a"}', values: 0+5x20}
      - {series: 'fieldbridge_events_total{kind="write", result="failed"}', values: 0x15 1x5}
      - {series: 'fieldbridge_events_total{kind="login", result="failed"}', values: 0+5x20}
      - {series: 'fieldbridge_worker_restarts_total', values: 0x15 1x5}
      - {series: 'fieldbridge_last_reload_ok', values: 0x20}
      - {series: 'fieldbridge_audit_lines_dropped_total', values: 0+1x20}
      - {series: 'fieldbridge_history_recording', values: 0x20}
      - {series: 'fieldbridge_mqtt_publishing', values: 0x20}
      - {series: 'fieldbridge_mqtt_topics_not_accepted', values: 1x20}
      - {series: 'fieldbridge_sparkplug_publishing', values: 0x20}
      - {series: 'fieldbridge_opcua_certificate_expiry_timestamp_seconds', values: 86400x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="BridgeDown"}', value: 1}
          - {labels: '{alertname="StationOffline"}', value: 1}
          - {labels: '{alertname="TagsBad"}', value: 1}
          - {labels: '{alertname="LineNoisy"}', value: 1}
          - {labels: '{alertname="ScanTooSlow"}', value: 1}
          - {labels: '{alertname="WritesFailing"}', value: 1}
          - {labels: '{alertname="LoginsFailing"}', value: 1}
          - {labels: '{alertname="WorkerRestarted"}', value: 1}
          - {labels: '{alertname="MappingRefused"}', value: 1}
          - {labels: '{alertname="AuditLogLosingLines"}', value: 1}
          - {labels: '{alertname="CertificateExpiring"}', value: 1}
          - {labels: '{alertname="MqttNotPublishing"}', value: 1}
          - {labels: '{alertname="BrokerNotAccepting"}', value: 1}
          - {labels: '{alertname="SparkplugNotPublishing"}', value: 1}
          - {labels: '{alertname="HistoryNotRecording"}', value: 1}

  - name: a standby raises no alert for its devices and brokers
    interval: 1m
    input_series:
      - {series: 'fieldbridge_redundancy_active{instance="a", group="line1"}', values: 1x20}
      - {series: 'fieldbridge_redundancy_standbys{instance="a", group="line1"}', values: 1x20}
      - {series: 'fieldbridge_redundancy_active{instance="b", group="line1"}', values: 0x20}
      - {series: 'fieldbridge_redundancy_standbys{instance="b", group="line1"}', values: 0x20}
      - {series: 'fieldbridge_device_online{instance="b", device="a"}', values: 0x20}
      - {series: 'fieldbridge_mqtt_publishing{instance="b"}', values: 0x20}
      - {series: 'fieldbridge_sparkplug_publishing{instance="b"}', values: 0x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}

  - name: a pair without a standby, and one without an active bridge
    interval: 1m
    input_series:
      - {series: 'fieldbridge_redundancy_active{instance="a", group="line1"}', values: 1x20}
      - {series: 'fieldbridge_redundancy_standbys{instance="a", group="line1"}', values: 0x20}
      - {series: 'fieldbridge_device_online{instance="a", device="a"}', values: 0x20}
      - {series: 'fieldbridge_redundancy_active{instance="c", group="line2"}', values: 0x20}
      - {series: 'fieldbridge_redundancy_mapping_differs{instance="c", group="line2"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="NoStandby"}', value: 1}
          - {labels: '{alertname="DeviceOffline"}', value: 1}
          - {labels: '{alertname="NoActiveBridge"}', value: 1}
          - {labels: '{alertname="MappingsDiffer"}', value: 1}
