# Example rules for Prometheus. Scrape with honor_labels: true, or `job` becomes `exported_job`.
groups:
  - name: rowcast
    rules:
      - alert: RowcastHalted
        expr: max by (job) (rowcast_halted) == 1
        labels: { severity: critical }
        annotations: { summary: "Job {{ $labels.job }} is halted. `rowcast status` says why." }
      - alert: RowcastPaused
        expr: max by (job) (rowcast_state{state="paused"}) == 1
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "Job {{ $labels.job }} has been paused for over an hour. `rowcast resume` goes on." }
      - alert: RowcastNotLive
        expr: max by (job) (rowcast_state{state=~"stopped|behind"}) == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Job {{ $labels.job }} is stopped or behind. `rowcast status` says why." }
      - alert: RowcastNoApplier
        expr: max by (job) (rowcast_live_nodes{role="applier"}) == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "Job {{ $labels.job }} has no applier." }
      - alert: RowcastOutage
        expr: max by (job) (rowcast_outage) == 1
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Job {{ $labels.job }} cannot use its source, outbox or target." }
      - alert: RowcastLagging
        expr: max by (job) (rowcast_oldest_row_age_seconds) > 300
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Job {{ $labels.job }} is {{ $value | humanizeDuration }} behind." }
      - alert: RowcastFailedDocuments
        expr: max by (job) (rowcast_failed_rows) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Job {{ $labels.job }} has {{ $value }} failed. See `rowcast failed`." }
      - alert: RowcastWarning
        expr: max by (job) (rowcast_warnings) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Job {{ $labels.job }} may have a wrong copy. `rowcast status` says why." }
      # Most differences are mended within seconds.
      - alert: RowcastDifferences
        expr: max by (job) (rowcast_differences_open) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Job {{ $labels.job }} has {{ $value }} open differences. `rowcast status` says what to do." }
      # One interval is the pause between passes. The other, and an hour, are for the pass itself.
      - alert: RowcastNotChecked
        expr: >-
          max by (job) (rowcast_unchecked_seconds)
          > 2 * (max by (job) (rowcast_pass_interval_seconds) > 0) + 3600
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "Job {{ $labels.job }} has had no full pass for {{ $value | humanizeDuration }}." }
      - alert: RowcastPassStuck
        expr: max by (job) (rowcast_pass_failing) == 1
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "An error stops the full pass of job {{ $labels.job }}. `rowcast status` shows it." }
      # The three rules above are silent while no process may read their metrics.
      - alert: RowcastProofUnknown
        expr: min by (job) (rowcast_proof_unknown) == 1
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Job {{ $labels.job }} cannot report its checks. `rowcast check` names the grant." }
      - alert: RowcastGone
        expr: absent(rowcast_outage)
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "No Rowcast process is being scraped." }
