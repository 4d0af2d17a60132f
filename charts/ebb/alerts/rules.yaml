# Prometheus can load this file as it is. No rule looks at a storage node's `up`, since a sleeper has no pod.
groups:
  - name: ebb
    rules:
      - alert: EbbDataUnavailable
        expr: max by (namespace, pool) (ebb_pool_beyond_tolerance) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some data in {{ $labels.namespace }}/{{ $labels.pool }} can be neither read nor rebuilt.
          runbook_url: docs/runbook.md#ebbdataunavailable
      - alert: EbbPoolNotReady
        expr: max by (namespace, pool) (ebb_pool_condition{condition="Ready"}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The pool {{ $labels.namespace }}/{{ $labels.pool }} does not serve.
          runbook_url: docs/runbook.md#ebbpoolnotready
      - alert: EbbNoToleranceLeft
        expr: sum by (namespace, pool) (ebb_pool_repair_backlog{group=~"G1|G2"}) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: Some data in {{ $labels.namespace }}/{{ $labels.pool }} would not outlive another loss.
          runbook_url: docs/runbook.md#ebbnotoleranceleft
      - alert: EbbPoolUnprotected
        expr: >-
          max by (namespace, pool) (ebb_pool_condition{condition="Protected"}) == 0
          unless max by (namespace, pool) (ebb_pool_condition{condition="RepairDeferred"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The pool {{ $labels.namespace }}/{{ $labels.pool }} lacks its full tolerance, and not by choice.
          runbook_url: docs/runbook.md#ebbpoolunprotected
      - alert: EbbNodeFailed
        expr: sum by (namespace, pool) (ebb_pool_nodes{state=~"Unreachable|Lost"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A node of {{ $labels.namespace }}/{{ $labels.pool }} has failed, and no spare has its place.
          runbook_url: docs/runbook.md#ebbnodefailed
      - alert: EbbSleeperUnseen
        expr: >-
          (time() - max by (namespace, pool, node) (ebb_pool_sleeper_seen_timestamp_seconds))
          > on (namespace, pool) group_left () (1.25 * max by (namespace, pool) (ebb_pool_sleeper_check_interval_seconds))
          or
          max by (namespace, pool, node) (ebb_pool_sleeper_seen_timestamp_seconds)
          and max by (namespace, pool, node) (ebb_pool_node_awake) == -1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The sleeper {{ $labels.namespace }}/{{ $labels.node }} has failed, or its check is overdue.
          runbook_url: docs/runbook.md#ebbsleeperunseen
      - alert: EbbSweepStopped
        expr: max by (namespace, pool, node) (max_over_time(ebb_node_sweep_held_files[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Many files on {{ $labels.namespace }}/{{ $labels.node }} have no row, so it has stopped deleting them.
          runbook_url: docs/runbook.md#ebbsweepstopped
      - alert: EbbParityMismatch
        expr: sum by (namespace, pool) (increase(ebb_node_parity_mismatches_total[1d])) > 0
        labels: {severity: warning}
        annotations:
          summary: A scrub of {{ $labels.namespace }}/{{ $labels.pool }} has found parity that did not match its data.
          runbook_url: docs/runbook.md#ebbparitymismatch
      - alert: EbbPoolFilling
        expr: max by (namespace, pool) (ebb_pool_node_used_ratio) > 0.85
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A node of {{ $labels.namespace }}/{{ $labels.pool }} is over 85% full.
          runbook_url: docs/runbook.md#ebbpoolfilling
      - alert: EbbScrubOverdue
        expr: >-
          max by (namespace, pool) ((time() - ebb_pool_verified_timestamp_seconds) / ebb_pool_scrub_interval_seconds)
          > 1.5
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The scrub of {{ $labels.namespace }}/{{ $labels.pool }} is half an interval late.
          runbook_url: docs/runbook.md#ebbscruboverdue
      - alert: EbbRequestsFailing
        expr: >-
          sum by (namespace, pool) (rate(ebb_s3_requests_total{status=~"5.."}[5m]))
          / sum by (namespace, pool) (rate(ebb_s3_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the requests to {{ $labels.namespace }}/{{ $labels.pool }} fail.
          runbook_url: docs/runbook.md#ebbrequestsfailing
      - alert: EbbOperatorDown
        expr: absent(ebb_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Ebb operator leads, so no failure would be answered.
          runbook_url: docs/runbook.md#ebboperatordown
