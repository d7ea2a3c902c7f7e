# A scrape job for bridges. The alert rules expect the job's name.
rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: fieldbridge
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:8080"]
    # Beyond loopback, add `basic_auth` with a viewer's name and password, or set `metrics: open` in the mapping.
