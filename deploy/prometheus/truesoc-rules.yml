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
            Look at `systemctl status` and the journal. Exit status 2 means a bad config, after which systemd
            does not restart it. Tell the trader if it lasts.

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
        # Nobody has bought the bids of shadow mode, but what was sold before it is still owed.
        # An alert state excuses only FCR, and only its lack of energy.
        expr: |
          truesoc_alarm{alarm="reserve_at_risk"} == 1
          unless on (job, instance) (
            truesoc_shadow == 1
            unless on (job, instance) truesoc_reserve_owed_watts > 0
          )
          unless on (job, instance) (
            truesoc_fcr_excused == 1
            unless on (job, instance) truesoc_reserve_sold_watts{product!="fcr"} > 0
            unless on (job, instance) truesoc_reserve_state{state!~"held|delivered"} == 1
          )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Less reserve is sure than was sold.
          action: >-
            `truesoc status` says why, and how much is sure. Check that intraday orders are traded, that the
            BMS is not derating, and that the daemon is not in shadow mode or standing by. If it lasts, have
            the trader cover the rest.

      - alert: TruesocReserveNotDelivered
        expr: truesoc_alarm{alarm="reserve_not_delivered"} == 1
        labels: {severity: critical}
        annotations:
          summary: The battery's power does not answer the grid's calls for reserve.
          action: >-
            The reserve earns nothing until it does, so tell the trader. Check the device's droop settings,
            its ramp and any local limit. `truesoc export` shows each call beside the measured power.

      - alert: TruesocAfrrSetpointLost
        expr: truesoc_alarm{alarm="afrr_setpoint_lost"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: aFRR is due now or within an hour, but the TSO's setpoint is missing, stale or absurd.
          action: >-
            No aFRR can be delivered, so tell the trader. Check the telecontrol unit and its link. `truesoc check`
            shows what it sends.

  - name: truesoc-margins
    rules:
      - alert: TruesocMarginExceeded
        expr: truesoc_alarm{alarm="margin_exceeded"} == 1
        labels: {severity: warning}
        annotations:
          summary: A recalibration revealed an error outside the margin.
          action: >-
            The reserve may have been short without anyone seeing it. If it happens again, lower
            `margin.risk`. Under another policy than `calibrated`, raise `margin.w_bar` or `margin.fixed`.

      - alert: TruesocRecalibrationOverdue
        expr: truesoc_alarm{alarm="recalibration_overdue"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The SOC has not been recalibrated for 30 days, or the margin has reached its cap.
          action: >-
            `truesoc status` says what to allow. A site with SOC limits needs `battery.visit_past_limits`.
            Otherwise leave a block free of reserve, so that the battery can be charged to full.

      - alert: TruesocVisitFailed
        expr: truesoc_alarm{alarm="visit_failed"} == 1
        labels: {severity: warning}
        annotations:
          summary: The battery did not confirm a planned charge to full or discharge to empty.
          action: >-
            Find out what stopped it early, such as a limit in the inverter or a trade that was not filled.
            truesoc tries the other end next, and keeps a wider margin until then.

      - alert: TruesocCapacityLost
        expr: truesoc_alarm{alarm="capacity_lost"} == 1
        labels: {severity: warning}
        annotations:
          summary: The battery holds much less energy than is configured.
          action: >-
            Check whether racks have dropped out. New bids already allow for the loss. If it is permanent,
            lower `battery.energy_mwh`.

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

      - alert: TruesocFrequencyUnknown
        expr: truesoc_alarm{alarm="frequency_unknown"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: FCR is sold, but the frequency reading is invalid or frozen.
          action: >-
            Delivery cannot be proved, and if truesoc computes the droop there is none. Check the meter.
            `truesoc check` shows what it sends.

      - alert: TruesocClockDoubtful
        expr: truesoc_alarm{alarm="clock_doubtful"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The gateway's clock cannot be right, so nothing is bid and the SOC is not restored.
          action: >-
            Check the time with `timedatectl`, and mend the time source. If the clock is right, run
            `truesoc acknowledge`.

      - alert: TruesocCellOutOfRange
        expr: truesoc_alarm{alarm="cell_out_of_range"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A cell's voltage stays far outside its range, and the BMS has not stopped the power.
          action: A cell is failing, or the SOC is wrong. Look at the BMS, and declare an outage if in doubt.

      - alert: TruesocLimitImplausible
        expr: truesoc_alarm{alarm="limit_implausible"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The BMS reports a power limit far above the rating.
          action: >-
            A real derating would go unseen. Check that point's scale and invalid value in the profile with
            `truesoc check`.

      - alert: TruesocRatingOverstated
        expr: truesoc_alarm{alarm="rating_overstated"} == 1
        labels: {severity: warning}
        annotations:
          summary: The configured power is above the device's own rating.
          action: >-
            truesoc keeps to the device's rating. Lower `battery.power_mw`, or find out why the device reports
            less.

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
            `truesoc status` has the error. Check the internet connection, the token or the file.

      - alert: TruesocPricesSynthetic
        expr: |
          truesoc_alarm{alarm="prices_synthetic"} == 1
          unless on (job, instance) truesoc_shadow == 1
        labels: {severity: info}
        annotations:
          summary: Bids rest on made-up prices.
          action: This is expected in a rehearsal. On a real battery, pause and set `prices.source`.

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
            `truesoc status` has the reason. For a file, it is also in `inbox/refused`. Have the trader mend
            the message and send it again.

      - alert: TruesocBiddingHeld
        expr: truesoc_alarm{alarm="bidding_held"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No bids are made, because they could not be stored safely.
          action: Mend the store before the next gate. Another alert says what is wrong with it.

      - alert: TruesocBidCut
        expr: truesoc_alarm{alarm="bid_cut"} == 1
        labels: {severity: warning}
        annotations:
          summary: The battery was derated at a gate, so less was bid.
          action: >-
            Find the cause of the derating. Once it has ended, the trader can sell what `/api/headroom` shows,
            and send that as a position.

      - alert: TruesocOrdersUnfilled
        expr: truesoc_alarm{alarm="orders_unfilled"} == 1
        labels: {severity: critical}
        annotations:
          summary: Several intraday orders in a row were not filled.
          action: >-
            These orders restore the SOC, so call the trader. Until they are filled again, only imbalance can
            protect the reserve.

      - alert: TruesocUndeliverable
        expr: truesoc_alarm{alarm="undeliverable"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Something that is sold cannot be delivered in full.
          action: >-
            `truesoc status` says when and why. Have the trader correct the position, buy it back or cover it
            elsewhere. If a declared outage is the cause, move it.

      - alert: TruesocCycleBudgetSpent
        expr: truesoc_alarm{alarm="cycle_budget_spent"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The battery has cycled more than the warranty's budget allows.
          action: >-
            What is sold is still delivered. Ask the trader to add no positions until the count has fallen,
            and check `battery.cycles_per_day` against the warranty.

      - alert: TruesocPaused
        expr: |
          truesoc_mode{mode="paused"} == 1
          unless on (job, instance) truesoc_standing_by == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The battery has been paused for an hour.
          action: >-
            Traded energy is not delivered, nothing is bid, and the SOC is not restored.
            Run `truesoc resume`, or declare an outage.

      - alert: TruesocStandingBy
        expr: truesoc_standing_by == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: truesoc has waited for the handover for an hour, and writes nothing.
          action: >-
            Run `truesoc resume` when the other controller lets go of the device, or set that time with
            `--at`.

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
          summary: The store was damaged, lost or restored from a backup.
          action: >-
            Check bids, awards and positions with the trader, and have what is missing sent again. Check the
            declared outages too, and then run `truesoc acknowledge`.

      - alert: TruesocRecordFailing
        expr: truesoc_alarm{alarm="record_failing"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The record of every tick cannot be written.
          action: >-
            Free disk space, or mend the permissions of the folder `record`. At a tick of one second, two
            hours wait in memory. After that the proof of delivery has a gap.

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
          summary: The trader's files cannot be read or put away.
          action: Check the folder `inbox`, and that its files are readable by all (mode 0644).
