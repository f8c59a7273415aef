# These are the tests of alerts.yml, for `promtool test rules`. Each test checks that an alert stays quiet while its
# series only come close to the condition, and that it fires later. The values 1x9 mean 1, repeated nine more times.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="bricks", instance="n1"}', values: 1x9 0x19}
      - {series: 'up{job="other", instance="x"}', values: 0x29}
    alert_rule_test:
      - {alertname: BricksNodeDown, eval_time: 9m}
      - alertname: BricksNodeDown
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: bricks, instance: n1}
            exp_annotations: {summary: "n1 does not answer."}

  - interval: 1m
    input_series:
      - {series: 'up{job="bricks", instance="n1"}', values: 1x29}
      - {series: 'bricks_serving{job="bricks", instance="n1"}', values: 1x9 0x19}
      - {series: 'bricks_serving{job="bricks", instance="n2"}', values: 0x29}
    alert_rule_test:
      - {alertname: BricksNotForwarding, eval_time: 9m}
      - alertname: BricksNotForwarding
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, job: bricks}
            exp_annotations: {summary: "No node of bricks is known to forward."}

  - interval: 1m
    input_series:
      - {series: 'bricks_serving{job="bricks", instance="n1"}', values: 1x9 0x19}
      - {series: 'bricks_serving{job="bricks", instance="n2"}', values: 0x29}
      - {series: 'bricks_drained{job="bricks", instance="n2"}', values: 1x29}
    alert_rule_test:
      - {alertname: BricksNodeNotServing, eval_time: 9m}
      - alertname: BricksNodeNotServing
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: bricks, instance: n1}
            exp_annotations: {summary: "n1 runs but takes no traffic."}

  - interval: 1m
    input_series:
      - {series: 'bricks_shard_leader{job="bricks", instance="n1", shard="0"}', values: 1x9 0x19}
      - {series: 'bricks_shard_leader{job="bricks", instance="n2", shard="0"}', values: 0x29}
      - {series: 'bricks_shard_leader{job="bricks", instance="n2", shard="1"}', values: 1x29}
    alert_rule_test:
      - {alertname: BricksShardWithoutLeader, eval_time: 9m}
      - alertname: BricksShardWithoutLeader
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, job: bricks}
            exp_annotations: {summary: "Shards of bricks have no leader, so their sessions cannot change."}

  - interval: 1m
    input_series:
      - {series: 'bricks_redundant{job="bricks", instance="n1"}', values: 1x9 0x19}
      - {series: 'bricks_redundant{job="bricks", instance="n2"}', values: 0x29}
    alert_rule_test:
      - {alertname: BricksNotRedundant, eval_time: 9m}
      - alertname: BricksNotRedundant
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: bricks}
            exp_annotations: {summary: "Some state of bricks lacks a copy."}

  - interval: 1m
    input_series:
      - {series: 'bricks_storage_fault{job="bricks", instance="n1"}', values: 0x9 1x19}
    alert_rule_test:
      - {alertname: BricksStorageFault, eval_time: 9m}
      - alertname: BricksStorageFault
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, job: bricks, instance: n1}
            exp_annotations: {summary: "The disk of n1 is full or has failed."}

  - interval: 1m
    input_series:
      - {series: 'bricks_silent_gateways{job="bricks", instance="n1"}', values: 0x9 1x19}
    alert_rule_test:
      - {alertname: BricksGatewaySilent, eval_time: 9m}
      - alertname: BricksGatewaySilent
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, job: bricks, instance: n1}
            exp_annotations: {summary: "A gateway does not answer n1."}

  - interval: 1m
    input_series:
      - {series: 'bricks_failovers_total{job="bricks", instance="n1", cause="silent"}', values: 0x4 1x4 2+1x19}
      - {series: 'bricks_failovers_total{job="bricks", instance="n1", cause="withdrew"}', values: 0+1x29}
    alert_rule_test:
      - {alertname: BricksFlapping, eval_time: 9m}
      - alertname: BricksFlapping
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: bricks}
            exp_annotations: {summary: "Nodes of bricks keep falling silent."}

  - interval: 1m
    input_series:
      - {series: 'bricks_forwarded_packets_total{job="bricks", instance="n1"}', values: 0+600000x29}
      - {series: 'bricks_dropped_packets_total{job="bricks", instance="n1", reason="no_buffer"}', values: 0+300x9 8700+6000x19}
      - {series: 'bricks_dropped_packets_total{job="bricks", instance="n1", reason="policed"}', values: 0+60000x29}
    alert_rule_test:
      - {alertname: BricksLosingPackets, eval_time: 9m}
      - alertname: BricksLosingPackets
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: bricks, instance: n1}
            exp_annotations: {summary: "n1 loses over 0.1% of its packets."}

  - interval: 1m
    input_series:
      - {series: 'bricks_write_seconds_bucket{job="bricks", instance="n1", le="0.256"}', values: 0+60x9 540x19}
      - {series: 'bricks_write_seconds_bucket{job="bricks", instance="n1", le="1.024"}', values: 0+60x29}
      - {series: 'bricks_write_seconds_bucket{job="bricks", instance="n1", le="+Inf"}', values: 0+60x29}
    alert_rule_test:
      - {alertname: BricksSlowWrites, eval_time: 9m}
      - alertname: BricksSlowWrites
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: bricks}
            exp_annotations: {summary: "Writes to bricks take over half a second."}

  - interval: 1m
    input_series:
      - {series: 'bricks_pfcp_holder{job="bricks", instance="n1"}', values: 1x9 0x19}
      - {series: 'bricks_pfcp_associations{job="bricks", instance="n1", state="silent"}', values: 0x29}
      - {series: 'bricks_pfcp_holder{job="bricks-without-pfcp"}', values: 0x29}
    alert_rule_test:
      - {alertname: BricksPFCPUnserved, eval_time: 9m}
      - alertname: BricksPFCPUnserved
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, job: bricks}
            exp_annotations: {summary: "No node of bricks has the PFCP address."}

  - interval: 1m
    input_series:
      - {series: 'bricks_pfcp_associations{job="bricks", instance="n1", state="silent"}', values: 0x9 1x19}
      - {series: 'bricks_pfcp_associations{job="bricks", instance="n1", state="answering"}', values: 1x29}
    alert_rule_test:
      - {alertname: BricksSMFSilent, eval_time: 9m}
      - alertname: BricksSMFSilent
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: bricks}
            exp_annotations: {summary: "An SMF of bricks does not answer heartbeats."}

  - interval: 1m
    input_series:
      - {series: 'bricks_certificate_expiry_timestamp_seconds{job="bricks", instance="n1"}', values: 1815300x29}
    alert_rule_test:
      - {alertname: BricksCertificateExpiring, eval_time: 9m}
      - alertname: BricksCertificateExpiring
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: bricks, instance: n1}
            exp_annotations: {summary: "The certificate of n1 ends within three weeks."}

  - interval: 1m
    input_series:
      - {series: 'bricks_build_info{job="bricks", instance="n1", version="1"}', values: 1x89}
      - {series: 'bricks_build_info{job="bricks", instance="n2", version="1"}', values: 1x89}
      - {series: 'bricks_build_info{job="bricks", instance="n3", version="2"}', values: _x10 1x79}
    alert_rule_test:
      - {alertname: BricksMixedVersions, eval_time: 65m}
      - alertname: BricksMixedVersions
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, job: bricks}
            exp_annotations: {summary: "The nodes of bricks run different versions."}

  - interval: 1m
    input_series:
      - {series: 'bricks_services_without_backend{job="bricks", instance="n1"}', values: 0x9 1x19}
    alert_rule_test:
      - {alertname: BricksServiceDown, eval_time: 9m}
      - alertname: BricksServiceDown
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: bricks}
            exp_annotations: {summary: "A service of bricks has no healthy back end."}
