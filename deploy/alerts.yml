# Example rules for Prometheus. They expect a scrape job named gridlace and a five-minute cycle.
groups:
  - name: gridlace
    rules:
      - alert: GridlaceUnreachable
        expr: max(up{job="gridlace"}) == 0 or absent(up{job="gridlace"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No API process gives metrics. They are down, or the database is down or frozen.
      - alert: GridlaceWritesFail
        expr: max by (cause) (gridlace_writes_failing) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The database takes no writes ({{ $labels.cause }}): no states, envelopes or overrides."
      - alert: GridlaceWritesKeepFailing
        expr: sum by (cause) (increase(gridlace_failed_writes_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Some writes keep failing ({{ $labels.cause }})."
      - alert: GridlaceNoWorker
        expr: max(gridlace_workers) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker is running, so no envelopes are being issued.
      - alert: GridlaceQueueIsOld
        expr: max(gridlace_queue_age_seconds) > 300
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A run has waited for {{ $value | humanizeDuration }}. Add workers.
      - alert: GridlaceSlowToIssue
        expr: max(gridlace_time_to_issue_seconds{stat="p99"}) > 240
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The slowest runs take most of a cycle to be issued.
      - alert: GridlaceFallbacks
        expr: max by (engine) (increase(gridlace_fallbacks_total[15m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.engine }} engine keeps failing to answer.
      - alert: GridlaceUnsafeBase
        expr: max(gridlace_feeders_needing_attention{kind="base_violation"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} feeders break a limit with no envelope used, now or ahead."
      - alert: GridlaceFailures
        expr: max by (kind) (gridlace_feeders_needing_attention{kind=~"failed|failed_run|misfit"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} feeders have an interval or a run that failed, or do not fit their network."
      - alert: GridlaceCoverageRunningOut
        expr: max(gridlace_feeders_needing_attention{kind="coverage_ending"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} feeders will soon have no envelopes. Check what posts their states."
      - alert: GridlaceNoEnvelopes
        expr: max(gridlace_feeders_needing_attention{kind="no_envelopes"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} feeders have no envelopes, so their gateways use the firm limits."
      - alert: GridlaceFeederTaskFails
        expr: max by (task) (gridlace_feeder_tasks_failing) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.task }} of {{ $value }} feeders keeps failing. See the workers' logs."
      - alert: GridlaceLimitPassed
        expr: max(gridlace_feeders_needing_attention{kind="limit_passed"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "Readings on {{ $value }} feeders have passed a limit of the network."
      - alert: GridlaceModelMisfit
        expr: max(gridlace_feeders_needing_attention{kind="model_misfit"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "The models of {{ $value }} feeders do not fit their readings. Calibrate them."
      - alert: GridlaceBreach
        expr: max(gridlace_feeders_needing_attention{kind="breach"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} feeders have a site that does not keep to its envelope."
