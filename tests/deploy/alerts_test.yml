# Cases for `promtool test rules`.
rule_files:
  - ../../deploy/prometheus/alerts.yml

tests:
  - name: a coordinator that stays down is reported, and a restart is not
    interval: 1m
    input_series:
      - series: up{job="tallywire-coordinator", instance="coordinator:7421"}
        values: 1 0 1 1 0 0 0 1
      - series: up{job="something-else"}
        values: 0x7
    alert_rule_test:
      - {alertname: TallywireCoordinatorDown, eval_time: 1m}
      - {alertname: TallywireCoordinatorDown, eval_time: 3m}
      - alertname: TallywireCoordinatorDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: tallywire-coordinator, instance: "coordinator:7421"}
            exp_annotations: &down
              summary: A coordinator cannot be scraped. Sites keep counting, and catch up when it returns or another takes its place.
      - {alertname: TallywireCoordinatorDown, eval_time: 7m}

  - name: a coordinator that is no longer a target is reported
    interval: 1m
    input_series:
      - series: up{job="tallywire-coordinator", instance="coordinator:7421"}
        values: 1 1 stale
    alert_rule_test:
      - alertname: TallywireCoordinatorDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: tallywire-coordinator}
            exp_annotations: *down

  - name: sites that stay stale are reported, and a reconnect is not
    interval: 1m
    input_series:
      - series: tallywire_sites{state="stale"}
        values: 0 1 1 0 3 3 3 0
      - series: tallywire_sites{state="connected"}
        values: 16x7
    alert_rule_test:
      - {alertname: TallywireSitesStale, eval_time: 2m}
      - alertname: TallywireSitesStale
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, state: stale}
            exp_annotations:
              summary: "Stale sites: 3. Their new events are missing from the totals; the live page names them."
      - {alertname: TallywireSitesStale, eval_time: 7m}

  - name: a lost site is reported for half an hour
    interval: 1m
    input_series:
      - series: tallywire_sites{state="lost"}
        values: 5x9 7x60
    alert_rule_test:
      - {alertname: TallywireSitesLost, eval_time: 9m}
      - alertname: TallywireSitesLost
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, state: lost}
            exp_annotations:
              summary: "Newly lost sites: 2. Their counters are not exact until they return."
      - {alertname: TallywireSitesLost, eval_time: 45m}

  - name: a site is named when it has been cut off or refused for five minutes
    interval: 1m
    input_series:
      - series: tallywire_site_connected{instance="a"}
        values: 0x9
      - series: tallywire_site_connected{instance="b"}
        values: 1x9
      - series: tallywire_site_refused_counters{instance="a"}
        values: 0x9
      - series: tallywire_site_refused_counters{instance="b"}
        values: 2x9
    alert_rule_test:
      - {alertname: TallywireSiteDisconnected, eval_time: 4m}
      - alertname: TallywireSiteDisconnected
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a cannot reach the coordinator. Its log says why.
      - {alertname: TallywireCountersRefused, eval_time: 4m}
      - alertname: TallywireCountersRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations:
              summary: The coordinator has no room for counters of b. Delete some, or raise --max-counters.

  - name: rejected input is reported for ten minutes, also where its series is new
    interval: 1m
    input_series:
      - series: tallywire_site_rejected_total{instance="a", reason="overflow"}
        values: 0x19 4x40
      - series: tallywire_site_rejected_total{instance="a", reason="bad_line"}
        values: _x40 1x19
      - series: tallywire_site_rejected_total{instance="a", reason="bad_name"}
        values: 0x60
    alert_rule_test:
      - {alertname: TallywireInputRejected, eval_time: 5m}
      - alertname: TallywireInputRejected
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: overflow}
            exp_annotations:
              summary: "a did not count some of its input: overflow."
      - alertname: TallywireInputRejected
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: bad_line}
            exp_annotations:
              summary: "a did not count some of its input: bad_line."
      - {alertname: TallywireInputRejected, eval_time: 55m}

  - name: a gap in the scrapes does not bring old rejections back
    interval: 1m
    input_series:
      - series: tallywire_site_rejected_total{instance="a", reason="bad_line"}
        values: 4x19 _x20 4x20
    alert_rule_test:
      - {alertname: TallywireInputRejected, eval_time: 42m}

  - name: a store that keeps failing is reported until it recovers, and a hiccup is not
    interval: 1m
    input_series:
      - series: tallywire_store_healthy{instance="a"}
        values: 1 0 1 1 0 0 0 1
    alert_rule_test:
      - {alertname: TallywireStoreUnhealthy, eval_time: 1m}
      - {alertname: TallywireStoreUnhealthy, eval_time: 3m}
      - alertname: TallywireStoreUnhealthy
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: The coordinator cannot save its state, so no site can join or leave. Its log says why; check its database, or that its volume has room.
      - {alertname: TallywireStoreUnhealthy, eval_time: 7m}

  - name: unbounded counters are reported until a write-off, and not for a site that soon returns
    interval: 1m
    input_series:
      - series: tallywire_unbounded_counters{instance="a"}
        values: 2x9 0x9 3x99 0
    alert_rule_test:
      - {alertname: TallywireCountersUnbounded, eval_time: 9m}
      - {alertname: TallywireCountersUnbounded, eval_time: 34m}
      - alertname: TallywireCountersUnbounded
        eval_time: 35m
        exp_alerts: &unbounded
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Counters that can only be read as at least their value: 3. Bring the missing sites back, or accept the loss with tallywire write-off."
      - {alertname: TallywireCountersUnbounded, eval_time: 119m, exp_alerts: *unbounded}
      - {alertname: TallywireCountersUnbounded, eval_time: 120m}

  - name: dropped events are reported for half an hour, at either end
    interval: 1m
    input_series:
      - series: tallywire_dropped_events_total{instance="a"}
        values: 0x4 9x40
      - series: tallywire_site_dropped_events_total{instance="b"}
        values: 0x4 9x40
    alert_rule_test:
      - {alertname: TallywireEventsDropped, eval_time: 4m}
      - {alertname: TallywireSiteEventsDropped, eval_time: 4m}
      - alertname: TallywireEventsDropped
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Events came for windows that the coordinator no longer keeps, and are in no total. Check the sites' clocks, or raise --keep-windows.
      - alertname: TallywireSiteEventsDropped
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations:
              summary: b dropped events of ended windows, which it had no room to keep for the coordinator.
      - {alertname: TallywireEventsDropped, eval_time: 36m}
      - {alertname: TallywireSiteEventsDropped, eval_time: 36m}

  - name: series that stay left out are reported, and a brief peak is not
    interval: 1m
    input_series:
      - series: tallywire_series_left_out{instance="a"}
        values: 7 7 0 4x6 0
    alert_rule_test:
      - {alertname: TallywireSeriesLeftOut, eval_time: 1m}
      - alertname: TallywireSeriesLeftOut
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Series left out of the metrics: 4. They are counted, but sums in Prometheus miss them. Use fewer label values, or raise --max-metric-series."
      - {alertname: TallywireSeriesLeftOut, eval_time: 10m}

  - name: shards that stay without an owner are reported, and a failover or a standby is not
    interval: 1m
    input_series:
      - {series: 'tallywire_shards{instance="a"}', values: 4 4 stale}
      - {series: 'tallywire_shards_owned{instance="a"}', values: 2 2 stale}
      - {series: 'tallywire_shards{instance="b"}', values: 4x8}
      - {series: 'tallywire_shards_owned{instance="b"}', values: 2 2 2 4 4 1 1 1 4}
      - {series: 'tallywire_shards{instance="c"}', values: 4x8}
      - {series: 'tallywire_shards_owned{instance="c"}', values: 0x8}
    alert_rule_test:
      - {alertname: TallywireShardsUnowned, eval_time: 1m}
      - {alertname: TallywireShardsUnowned, eval_time: 2m}
      - {alertname: TallywireShardsUnowned, eval_time: 4m}
      - alertname: TallywireShardsUnowned
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Shards without an owner that can be scraped: 3. Their series cannot be read, and their quotas grant nothing. See tallywire status, and check the database."
      - {alertname: TallywireShardsUnowned, eval_time: 8m}

  - name: decisions without a guarantee are reported for half an hour, also from a first scrape
    interval: 1m
    input_series:
      - series: tallywire_quota_unguaranteed_decisions_total{instance="a"}
        values: 0x39 6x90
      - series: tallywire_quota_unguaranteed_decisions_total{instance="b"}
        values: _x80 2x49
    alert_rule_test:
      - {alertname: TallywireQuotasNotGuaranteed, eval_time: 39m}
      - alertname: TallywireQuotasNotGuaranteed
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: &unguaranteed
              summary: Sites decided requests to quotas without a guarantee, so a limit may have been passed, or requests refused early. tallywire quotas shows which, until their windows end.
      - {alertname: TallywireQuotasNotGuaranteed, eval_time: 71m}
      - alertname: TallywireQuotasNotGuaranteed
        eval_time: 81m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations: *unguaranteed
      - {alertname: TallywireQuotasNotGuaranteed, eval_time: 115m}

  - name: a cluster reports a stale site once, and no old loss again after a takeover
    interval: 1m
    input_series:
      - {series: 'tallywire_sites{instance="a", state="stale"}', values: 1x9}
      - {series: 'tallywire_sites{instance="b", state="stale"}', values: 1x9}
      - {series: 'tallywire_sites{instance="a", state="lost"}', values: 5x3 0x5}
      - {series: 'tallywire_shards_owned{instance="a"}', values: 1x3 0x5}
      - {series: 'tallywire_sites{instance="b", state="lost"}', values: 0x4 5x4}
      - {series: 'tallywire_shards_owned{instance="b"}', values: 0x4 1x4}
    alert_rule_test:
      - alertname: TallywireSitesStale
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, state: stale}
            exp_annotations:
              summary: "Stale sites: 1. Their new events are missing from the totals; the live page names them."
      - {alertname: TallywireSitesLost, eval_time: 7m}
