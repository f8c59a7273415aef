# These are the Prometheus alert rules for Bricks. Each job whose name starts with "bricks" is one cluster.
# docs/monitoring.md says what each alert means, and what to do about it.
groups:
  - name: bricks
    rules:
      - alert: BricksNodeDown
        expr: up{job=~"bricks.*"} == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer."}

      # `unless` makes this fire also when no node can be scraped, so that bricks_serving has no samples.
      - alert: BricksNotForwarding
        expr: sum by (job) (up{job=~"bricks.*"}) unless sum by (job) (bricks_serving) > 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "No node of {{ $labels.job }} is known to forward."}

      - alert: BricksNodeNotServing
        expr: bricks_serving == 0 unless bricks_drained == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} runs but takes no traffic."}

      - alert: BricksShardWithoutLeader
        expr: count by (job) (sum by (job, shard) (bricks_shard_leader) == 0)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Shards of {{ $labels.job }} have no leader, so their sessions cannot change."}

      - alert: BricksNotRedundant
        expr: max by (job) (bricks_redundant) == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Some state of {{ $labels.job }} lacks a copy."}

      - alert: BricksStorageFault
        expr: bricks_storage_fault == 1
        labels: {severity: critical}
        annotations: {summary: "The disk of {{ $labels.instance }} is full or has failed."}

      # A gateway here is the next-hop router on the access (N3, S1-U) or core (N6, SGi) link.
      - alert: BricksGatewaySilent
        expr: bricks_silent_gateways > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "A gateway does not answer {{ $labels.instance }}."}

      # A planned stop has the cause "withdrew", and so does not count.
      - alert: BricksFlapping
        expr: max by (job) (increase(bricks_failovers_total{cause="silent"}[15m])) > 5
        labels: {severity: warning}
        annotations: {summary: "Nodes of {{ $labels.job }} keep falling silent."}

      # These reasons are faults of the node or its links, and not of a packet or a session's rules.
      # The 1 allows one drop a second, so that a nearly idle node does not raise the alert.
      - alert: BricksLosingPackets
        expr: |
          sum by (job, instance) (rate(bricks_dropped_packets_total{reason=~"receive_queue_full|send_queue_full|no_buffer|not_current|no_handler|no_route|neighbour_unresolved"}[5m]))
            > 1 + 0.001 * sum by (job, instance) (rate(bricks_forwarded_packets_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} loses over 0.1% of its packets."}

      - alert: BricksSlowWrites
        expr: histogram_quantile(0.99, sum by (job, le) (rate(bricks_write_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Writes to {{ $labels.job }} take over half a second."}

      # Only a cluster that has a PFCP address exports bricks_pfcp_associations.
      - alert: BricksPFCPUnserved
        expr: sum by (job) (bricks_pfcp_holder) == 0 and on (job) bricks_pfcp_associations
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No node of {{ $labels.job }} has the PFCP address."}

      - alert: BricksSMFSilent
        expr: max by (job) (bricks_pfcp_associations{state="silent"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "An SMF of {{ $labels.job }} does not answer heartbeats."}

      - alert: BricksServiceDown
        expr: max by (job) (bricks_services_without_backend) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "A service of {{ $labels.job }} has no healthy back end."}

      - alert: BricksCertificateExpiring
        expr: bricks_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        labels: {severity: warning}
        annotations: {summary: "The certificate of {{ $labels.instance }} ends within three weeks."}

      - alert: BricksMixedVersions
        expr: count by (job) (count by (job, version) (bricks_build_info)) > 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "The nodes of {{ $labels.job }} run different versions."}
