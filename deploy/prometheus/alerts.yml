groups:
  - name: tallywire
    rules:
      - alert: TallywireCoordinatorDown
        # Service discovery drops a target that is gone, and `up` with it.
        expr: up{job="tallywire-coordinator"} == 0 or absent(up{job="tallywire-coordinator"})
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A coordinator cannot be scraped. Sites keep counting, and catch up when it returns or another takes its place.

      - alert: TallywireStoreUnhealthy
        expr: tallywire_store_healthy == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The coordinator cannot save its state, so no site can join or leave. Its log says why; check its database, or that its volume has room.

      - alert: TallywireShardsUnowned
        expr: >-
          max without (instance, pod) (tallywire_shards)
          - sum without (instance, pod) (tallywire_shards_owned) > 0
        # A failover takes a few seconds.
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Shards without an owner that can be scraped: {{ $value }}. Their series cannot be read, and their quotas grant nothing. See tallywire status, and check the database."

      - alert: TallywireQuotasNotGuaranteed
        # Sites tell of an outage's decisions as they reconnect, which may be before the first
        # scrape of a new coordinator. increase() does not see those.
        expr: >-
          increase(tallywire_quota_unguaranteed_decisions_total[30m]) > 0
          or (tallywire_quota_unguaranteed_decisions_total > 0
              unless last_over_time(tallywire_quota_unguaranteed_decisions_total[1h] offset 30m))
        labels:
          severity: warning
        annotations:
          summary: Sites decided requests to quotas without a guarantee, so a limit may have been passed, or requests refused early. tallywire quotas shows which, until their windows end.

      - alert: TallywireCountersUnbounded
        expr: tallywire_unbounded_counters > 0
        # Longer than the default --lost-after. Until then, TallywireSitesStale tells of it.
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Counters that can only be read as at least their value: {{ $value }}. Bring the missing sites back, or accept the loss with tallywire write-off."

      - alert: TallywireSitesStale
        # In a cluster, every owner of a shard has every site.
        expr: max without (instance, pod) (tallywire_sites{state="stale"}) > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Stale sites: {{ $value }}. Their new events are missing from the totals; the live page names them."

      - alert: TallywireSitesLost
        # A site that never returns stays lost, so only a rise is news. A coordinator that owns no
        # shard knows of no site, so its takeover must not look like one.
        expr: >-
          max without (instance, pod) (tallywire_sites{state="lost"})
          - min_over_time((max without (instance, pod) (
              tallywire_sites{state="lost"} unless ignoring (state) tallywire_shards_owned == 0
            ))[30m:30s]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Newly lost sites: {{ $value }}. Their counters are not exact until they return."

      - alert: TallywireSiteDisconnected
        expr: tallywire_site_connected == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot reach the coordinator. Its log says why."

      - alert: TallywireInputRejected
        # A reason's series can begin with its first rejection, which increase() does not see.
        expr: >-
          increase(tallywire_site_rejected_total[10m]) > 0
          or (tallywire_site_rejected_total > 0
              unless last_over_time(tallywire_site_rejected_total[1h] offset 10m))
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} did not count some of its input: {{ $labels.reason }}."

      - alert: TallywireCountersRefused
        expr: tallywire_site_refused_counters > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The coordinator has no room for counters of {{ $labels.instance }}. Delete some, or raise --max-counters."

      - alert: TallywireEventsDropped
        expr: increase(tallywire_dropped_events_total[30m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Events came for windows that the coordinator no longer keeps, and are in no total. Check the sites' clocks, or raise --keep-windows.

      - alert: TallywireSiteEventsDropped
        expr: increase(tallywire_site_dropped_events_total[30m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} dropped events of ended windows, which it had no room to keep for the coordinator."

      - alert: TallywireSeriesLeftOut
        expr: tallywire_series_left_out > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Series left out of the metrics: {{ $value }}. They are counted, but sums in Prometheus miss them. Use fewer label values, or raise --max-metric-series."
