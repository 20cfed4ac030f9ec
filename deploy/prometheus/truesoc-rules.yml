# Most alerts follow one of the daemon's own alarms, so that Prometheus, the status page and the journal agree.
# critical: a commitment is in danger now. warning: look today. info: no need to act.
groups:
  - name: truesoc-daemon
    rules:
      - alert: TruesocDown
        expr: up{job="truesoc"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer.
          action: >-
            Look at `systemctl status` and the journal. Status 2 is a bad config, and is not restarted. Tell
            the trader if it lasts.

      - alert: TruesocNotScraped
        expr: absent(up{job="truesoc"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no truesoc target.
          action: Add the job `truesoc` to prometheus.yml. Until then no other alert can fire.

      - alert: TruesocTickStopped
        # What rests on the tick disappears with it.
        expr: truesoc_info unless on (job, instance) truesoc_fcr_committed_watts
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon answers, but has stopped commanding the battery.
          action: Restart it, and find out why systemd's watchdog did not.

      - alert: TruesocRestarting
        expr: changes(process_start_time_seconds{job="truesoc"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: The daemon has restarted three times in half an hour.
          action: The journal has the cause, just before each start.

  - name: truesoc-reserve
    rules:
      - alert: TruesocReserveAtRisk
        # Shadow mode has sold nothing, and in alert state the FCR window may be left.
        expr: |
          truesoc_alarm{alarm="reserve_at_risk"} == 1
          unless on (job, instance) truesoc_shadow == 1
          unless on (job, instance) truesoc_fcr_excused == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The FCR that is sold may not be deliverable.
          action: >-
            `truesoc status` shows how much is sure. Check that intraday orders are traded and that the BMS is
            not derating. If it lasts, have the trader cover the rest.

      - alert: TruesocMarginExceeded
        expr: truesoc_alarm{alarm="margin_exceeded"} == 1
        labels: {severity: warning}
        annotations:
          summary: A recalibration revealed an error outside the margin.
          action: >-
            The reserve may have been short unseen. If it happens again, raise `margin.w_bar` or
            `margin.fixed`, or lower `margin.risk`, as the policy has it.

      - alert: TruesocRecalibrationOverdue
        expr: truesoc_alarm{alarm="recalibration_overdue"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The BMS has not recalibrated for 30 days, or the margin is at its cap.
          action: >-
            See whether the plan has a visit, and whether `battery.soc_min` and `soc_max` allow one. If not,
            charge to full in a declared outage.

      - alert: TruesocVisitFailed
        expr: truesoc_alarm{alarm="visit_failed"} == 1
        labels: {severity: warning}
        annotations:
          summary: The battery did not confirm a planned recalibration.
          action: >-
            Check `battery.knee_low` and `knee_high` with the vendor, and whether a limit stopped the battery
            early.

  - name: truesoc-device
    rules:
      - alert: TruesocDeviceDown
        expr: truesoc_alarm{alarm="device_down"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The battery does not answer.
          action: >-
            Check its link and power; `truesoc status` has the error. The setpoint expires on a device with a
            watchdog, so tell the trader.

      - alert: TruesocDeviceNotFollowing
        expr: truesoc_alarm{alarm="device_not_following"} == 1
        labels: {severity: critical}
        annotations:
          summary: The battery's power does not follow the setpoint.
          action: Look for a second master, a local limit, or a wrong sign or scale in the profile.

      - alert: TruesocDeviceUnavailable
        expr: truesoc_alarm{alarm="device_unavailable"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The battery is stopped, faulted or under local control.
          action: Clear that at the device. For planned work, declare it with `truesoc outage`.

      - alert: TruesocDeviceWriteFailing
        expr: truesoc_alarm{alarm="device_write_failing"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The battery answers, but refuses commands.
          action: >-
            `truesoc status` has its reply. Check the write permission and the profile.

      - alert: TruesocReadingsDoubtful
        expr: truesoc_alarm{alarm="readings_doubtful"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Readings are invalid or frozen, so the schedule is held back.
          action: >-
            `truesoc check` shows each point, raw and decoded. Check the link between inverter and BMS.

      - alert: TruesocLinkUnreliable
        expr: |
          rate(truesoc_device_errors_total[10m])
          / rate(truesoc_device_request_duration_seconds_count[10m]) > 0.05
          unless on (job, instance) max_over_time(truesoc_device_up[10m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: More than 5 % of requests to the battery fail.
          action: Check the network. If requests take nearly `device.timeout_seconds`, raise that.

  - name: truesoc-planning
    rules:
      - alert: TruesocPlanStale
        expr: truesoc_alarm{alarm="plan_stale"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: There is no fresh plan.
          action: >-
            `truesoc status` has the cause. After `planner.max_age_hours` a simple rule takes over, and keeps
            the commitments.

      - alert: TruesocSolverFailing
        expr: sum without (outcome) (increase(truesoc_plans_total{outcome!~"ok|incomplete"}[3h])) > 2.5
        labels: {severity: warning}
        annotations:
          summary: Three planning steps have failed in three hours.
          action: >-
            The journal says how. For a crash look at free memory; for a timeout at the CPU and
            `planner.deadline_seconds`.

      - alert: TruesocPricesStale
        expr: truesoc_alarm{alarm="prices_stale"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Published prices are missing, so the forecast stands in.
          action: Check the price source, or renew the price file.

      - alert: TruesocPriceSourceFailing
        expr: truesoc_alarm{alarm="price_source_failing"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Prices cannot be fetched or read.
          action: >-
            `truesoc status` has the error. Check the way to the internet, the token or the file.

      - alert: TruesocPricesSynthetic
        expr: |
          truesoc_alarm{alarm="prices_synthetic"} == 1
          unless on (job, instance) truesoc_shadow == 1
        labels: {severity: info}
        annotations:
          summary: Bids rest on made-up prices.
          action: Expected in a rehearsal. On a real battery, pause and set `prices.source`.

  - name: truesoc-market
    rules:
      - alert: TruesocGateMissed
        expr: truesoc_alarm{alarm="gate_missed"} == 1
        labels: {severity: warning}
        annotations:
          summary: A gate closed with no bid.
          action: >-
            That auction is lost; tell the trader. The journal shows why: the daemon was down, paused, or had
            no device.

      - alert: TruesocAwardMissing
        expr: truesoc_alarm{alarm="award_missing"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A bid has no result, and is delivered as if it had won.
          action: Have the trader send the award, with 0 for a rejection.

      - alert: TruesocAwardRefused
        expr: truesoc_alarm{alarm="award_refused"} == 1
        labels: {severity: warning}
        annotations:
          summary: A message from the trader was refused.
          action: >-
            The reason is in `truesoc status`, and beside a file in `inbox/refused`. Have it sent again,
            mended.

      - alert: TruesocBiddingHeld
        expr: truesoc_alarm{alarm="bidding_held"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No bids are made, because they could not be stored safely.
          action: Mend the store before the next gate. Another alert says what is wrong with it.

      - alert: TruesocPaused
        expr: truesoc_mode{mode="paused"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The battery has been paused for an hour.
          action: >-
            Traded energy is not delivered, and nothing is bid. Run `truesoc resume`, or declare an outage.

  - name: truesoc-storage
    rules:
      - alert: TruesocStoreFailing
        expr: truesoc_alarm{alarm="store_failing"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The store cannot be written.
          action: Free disk space, or mend the state folder's permissions. It recovers by itself.

      - alert: TruesocStoreDamaged
        expr: truesoc_alarm{alarm="store_damaged"} == 1
        labels: {severity: critical}
        annotations:
          summary: The store was damaged or lost, and a new one has taken its place.
          action: >-
            Check the open bids with the trader, have the awards sent again, and run `truesoc acknowledge`.

      - alert: TruesocOutboxFailing
        expr: truesoc_alarm{alarm="outbox_failing"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Bid files cannot be written.
          action: Check the disk and the folder `outbox`. Meanwhile the trader can read `/api/bids`.

      - alert: TruesocInboxFailing
        expr: truesoc_alarm{alarm="inbox_failing"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Award files cannot be read or put away.
          action: Check the folder `inbox`, and that the trader's files are readable by all (mode 0644).
