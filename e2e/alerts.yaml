# For `promtool test rules`. Each case lists every alert that fires, so one that should not fails it too.
rule_files: [../charts/ebb/alerts/rules.yaml]
evaluation_interval: 1m
tests:
  - name: sleeping nodes and a deferred repair fire nothing
    interval: 1m
    input_series:
      - {series: ebb_operator_leader, values: 1x120}
      - {series: 'ebb_pool_nodes{namespace="n",pool="p",state="Asleep"}', values: 3x120}
      - {series: 'ebb_pool_nodes{namespace="n",pool="p",state="Lost"}', values: 0x120}
      - {series: 'up{namespace="n",pool="p",node="p-4"}', values: 1 0x120}
      - {series: 'ebb_pool_beyond_tolerance{namespace="n",pool="p"}', values: 0x120}
      - {series: 'ebb_pool_condition{namespace="n",pool="p",condition="Ready"}', values: 1x120}
      - {series: 'ebb_pool_condition{namespace="n",pool="p",condition="Protected"}', values: 0x120}
      - {series: 'ebb_pool_condition{namespace="n",pool="p",condition="RepairDeferred"}', values: 1x120}
      - {series: 'ebb_pool_repair_backlog{namespace="n",pool="p",group="G4"}', values: 9x120}
      - {series: 'ebb_pool_node_used_ratio{namespace="n",pool="p",node="p-0"}', values: 0.8x120}
      - {series: 'ebb_pool_verified_timestamp_seconds{namespace="n",pool="p"}', values: 0x120}
      - {series: 'ebb_pool_scrub_interval_seconds{namespace="n",pool="p"}', values: 5000x120}
      - {series: 'ebb_s3_requests_total{namespace="n",pool="p",status="404"}', values: 0+99x120}
      - {series: 'ebb_s3_requests_total{namespace="n",pool="p",status="503"}', values: 0+1x120}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 2h, exp_samples: []}
  - name: each fault fires its alert, and only after its delay
    interval: 1m
    input_series:
      - {series: ebb_operator_leader, values: 0x120}
      - {series: 'ebb_pool_nodes{namespace="n",pool="p",state="Lost"}', values: 1x120}
      - {series: 'ebb_pool_beyond_tolerance{namespace="n",pool="p"}', values: 1x120}
      - {series: 'ebb_pool_condition{namespace="n",pool="p",condition="Ready"}', values: 0x120}
      - {series: 'ebb_pool_condition{namespace="n",pool="p",condition="Protected"}', values: 0x120}
      - {series: 'ebb_pool_condition{namespace="n",pool="p",condition="RepairDeferred"}', values: 0x120}
      - {series: 'ebb_pool_repair_backlog{namespace="n",pool="p",group="G2"}', values: 1x120}
      - {series: 'ebb_pool_node_used_ratio{namespace="n",pool="p",node="p-0"}', values: 0.9x120}
      - {series: 'ebb_pool_verified_timestamp_seconds{namespace="n",pool="p"}', values: 0x120}
      - {series: 'ebb_pool_scrub_interval_seconds{namespace="n",pool="p"}', values: 600x120}
      - {series: 'ebb_s3_requests_total{namespace="n",pool="p",status="200"}', values: 0+9x120}
      - {series: 'ebb_s3_requests_total{namespace="n",pool="p",status="503"}', values: 0+1x120}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="EbbDataUnavailable"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples:
          - {labels: '{alertname="EbbDataUnavailable"}', value: 1}
          - {labels: '{alertname="EbbPoolNotReady"}', value: 1}
          - {labels: '{alertname="EbbNoToleranceLeft"}', value: 1}
          - {labels: '{alertname="EbbPoolUnprotected"}', value: 1}
          - {labels: '{alertname="EbbNodeFailed"}', value: 1}
          - {labels: '{alertname="EbbPoolFilling"}', value: 1}
          - {labels: '{alertname="EbbScrubOverdue"}', value: 1}
          - {labels: '{alertname="EbbRequestsFailing"}', value: 1}
          - {labels: '{alertname="EbbOperatorDown"}', value: 1}
  - name: a sleeper that is overdue or has failed fires, and one that was seen in time does not
    interval: 1m
    input_series:
      - {series: ebb_operator_leader, values: 1x120}
      - {series: 'ebb_pool_sleeper_check_interval_seconds{namespace="n",pool="p"}', values: 3600x120}
      - {series: 'ebb_pool_sleeper_seen_timestamp_seconds{namespace="n",pool="p",node="seen"}', values: 0x59 3600x60}
      - {series: 'ebb_pool_node_awake{namespace="n",pool="p",node="seen"}', values: 0x120}
      - {series: 'ebb_pool_sleeper_seen_timestamp_seconds{namespace="n",pool="p",node="overdue"}', values: 0x120}
      - {series: 'ebb_pool_node_awake{namespace="n",pool="p",node="overdue"}', values: 0x120}
      - {series: 'ebb_pool_sleeper_seen_timestamp_seconds{namespace="n",pool="p",node="failed"}', values: 0x120}
      - {series: 'ebb_pool_node_awake{namespace="n",pool="p",node="failed"}', values: -1x120}
      - {series: 'ebb_pool_node_awake{namespace="n",pool="p",node="fundamental"}', values: -1x120}
    promql_expr_test:
      - expr: count by (alertname, node) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="EbbSleeperUnseen",node="failed"}', value: 1}
      - expr: count by (alertname, node) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples:
          - {labels: '{alertname="EbbSleeperUnseen",node="failed"}', value: 1}
          - {labels: '{alertname="EbbSleeperUnseen",node="overdue"}', value: 1}
  - name: a stopped sweep and wrong parity fire, each for its own node or pool
    interval: 1m
    input_series:
      - {series: ebb_operator_leader, values: 1x30}
      - {series: 'ebb_node_sweep_held_files{namespace="n",pool="p",node="stopped"}', values: 0x9 70x20}
      - {series: 'ebb_node_sweep_held_files{namespace="n",pool="q",node="well"}', values: 0x30}
      - {series: 'ebb_node_parity_mismatches_total{namespace="n",pool="p",node="stopped"}', values: 0x30}
      - {series: 'ebb_node_parity_mismatches_total{namespace="n",pool="q",node="well"}', values: 0x9 1x20}
    promql_expr_test:
      - expr: count by (alertname, pool) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: count by (alertname, pool) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="EbbSweepStopped",pool="p"}', value: 1}
          - {labels: '{alertname="EbbParityMismatch",pool="q"}', value: 1}
