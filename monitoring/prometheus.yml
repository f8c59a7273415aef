# This Prometheus configuration scrapes one Bricks cluster. docs/monitoring.md says how to make its client certificate.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # The alerts and the dashboard treat each job whose name starts with "bricks" as one cluster.
  - job_name: bricks
    scheme: https
    tls_config: # The paths are relative to this file.
      ca_file: bricks-tls/ca.crt
      cert_file: bricks-tls/tls.crt
      key_file: bricks-tls/tls.key
      server_name: bricks-node
    static_configs: # Each target is a node's listen.metrics address.
      - {targets: ["192.0.2.11:7402"], labels: {instance: n1}}
      - {targets: ["192.0.2.12:7402"], labels: {instance: n2}}
      - {targets: ["192.0.2.13:7402"], labels: {instance: n3}}
      - {targets: ["192.0.2.14:7402"], labels: {instance: n4}}
