# Example alerts. A device that is switched off every night wants a longer `for`, or a silence.
groups:
  - name: fieldbridge
    rules:
      - alert: BridgeDown
        expr: up{job="fieldbridge"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The bridge {{ $labels.instance }} does not answer."

      - alert: DeviceOffline
        expr: >-
          fieldbridge_device_online == 0 unless fieldbridge_device_enabled == 0
          unless on (instance) fieldbridge_redundancy_active == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} is offline. The bridge's web page says why."

      - alert: DeviceLeftDisabled
        expr: fieldbridge_device_enabled == 0
        for: 12h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.device }} has been disabled for 12 hours. The bridge's web page says by whom."

      - alert: StationOffline
        expr: fieldbridge_station_online == 0 and ignoring (station) fieldbridge_device_online == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }}.{{ $labels.station }} is offline."

      - alert: TagsBad
        expr: fieldbridge_device_tags{quality="bad"} > 0 and ignoring (quality) fieldbridge_device_online == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} answers, but {{ $value }} of its tags are Bad."

      - alert: LineNoisy
        expr: >-
          rate(fieldbridge_device_errors_total[10m]) > 0.05 * rate(fieldbridge_device_reads_total[10m])
          and fieldbridge_device_online == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} has more than one error in twenty reads. Check its cable and termination."

      - alert: ScanTooSlow
        expr: rate(fieldbridge_device_overruns_total[5m]) > 0 and fieldbridge_device_online == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} cannot be read as often as the mapping asks."

      - alert: WritesFailing
        expr: increase(fieldbridge_events_total{kind="write", result="failed"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A write through {{ $labels.instance }} has failed. The audit log says whose."

      - alert: LoginsFailing
        expr: increase(fieldbridge_events_total{kind="login", result="failed"}[10m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "Logins to {{ $labels.instance }} keep failing."

      - alert: WorkerRestarted
        expr: increase(fieldbridge_worker_restarts_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A worker of {{ $labels.instance }} was restarted. Hardware watchdogs may have dropped outputs."

      - alert: MappingRefused
        expr: fieldbridge_last_reload_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its changed mapping, and would not start with it."

      - alert: AuditLogLosingLines
        expr: increase(fieldbridge_audit_lines_dropped_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its audit log. Check the disk."

      - alert: CertificateExpiring
        expr: fieldbridge_opcua_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The OPC UA certificate of {{ $labels.instance }} ends within 30 days."

      - alert: SparkplugNotPublishing
        expr: fieldbridge_sparkplug_publishing == 0 unless on (instance) fieldbridge_redundancy_active == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost its broker or primary host, and is storing changes."

      - alert: MqttNotPublishing
        expr: fieldbridge_mqtt_publishing == 0 unless on (instance) fieldbridge_redundancy_active == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost its MQTT broker, and is storing changes."

      - alert: BrokerNotAccepting
        expr: fieldbridge_sparkplug_topics_not_accepted > 0 or fieldbridge_mqtt_topics_not_accepted > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The broker of {{ $labels.instance }} does not accept some of its topics. The log says which."

      - alert: HistoryNotRecording
        expr: fieldbridge_history_recording == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not recording history. Check the disk."

      - alert: NoActiveBridge
        expr: max by (group) (fieldbridge_redundancy_active) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No bridge of {{ $labels.group }} is active, so its equipment is not served. Check etcd."

      - alert: NoStandby
        expr: fieldbridge_redundancy_standbys == 0 and fieldbridge_redundancy_active == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "If {{ $labels.instance }} fails, no bridge of {{ $labels.group }} takes over."

      - alert: MappingsDiffer
        expr: max by (group) (fieldbridge_redundancy_mapping_differs) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The bridges of {{ $labels.group }} have different mappings. `fieldbridge status` says where."
