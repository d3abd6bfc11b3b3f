# Written by wrap-rules.sh from deploy/monitoring/rules.yaml. Edit that file, and run the script.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: bandmarket
  labels: {app.kubernetes.io/name: bandmarket}
spec:
  # Alerts for the operator of a pool. docs/monitoring.md has an entry for each.
  #
  # Everything is aggregated by pool or link, so a standby, a takeover or a new `instance` neither starts nor ends an alert.
  groups:
    - name: bandmarket
      rules:
        # The pools that should be running: one is remembered for a day after its last controller was seen.
        - record: pool:bandmarket_period_seconds:remembered
          expr: |
            max by (pool) (bandmarket_period_seconds)
            or max by (pool) (last_over_time(bandmarket_period_seconds[1d]))

        # The last commit, which outlives the leader that exported it. Until there is one, when the pool was first seen.
        - record: pool:bandmarket_last_commit_timestamp_seconds:remembered
          expr: |
            (
              max by (pool) (bandmarket_last_commit_timestamp_seconds)
              or max by (pool) (last_over_time(pool:bandmarket_last_commit_timestamp_seconds:remembered[1d]))
              or 0 * pool:bandmarket_period_seconds:remembered + time()
            )
            and on (pool) pool:bandmarket_period_seconds:remembered

        # The 60 seconds allow for the age of a scrape, which can be many short periods.
        - alert: BandmarketNoCommit
          expr: |
            time() - pool:bandmarket_last_commit_timestamp_seconds:remembered
              > on (pool) 1.5 * pool:bandmarket_period_seconds:remembered + 60
            or absent(pool:bandmarket_period_seconds:remembered)
          for: 1m
          labels:
            severity: critical
          annotations:
            summary: Reservations are not being committed.
            description: >-
              {{ if $labels.pool }}Pool {{ $labels.pool }} has committed nothing for {{ $value | humanizeDuration }}.
              {{- else }}Prometheus sees no controller of any pool.{{ end }}
            runbook: docs/monitoring.md#bandmarketnocommit

        - alert: BandmarketNoLeader
          expr: pool:bandmarket_period_seconds:remembered unless on (pool) bandmarket_leader == 1
          for: 2m
          labels:
            severity: critical
          annotations:
            summary: No controller leads the pool.
            description: Every controller of pool {{ $labels.pool }} is standing by or cannot be scraped.
            runbook: docs/monitoring.md#bandmarketnoleader

        # Counts are compared with halves, because increase() extrapolates. Two rounds are too few: an agent that ignores
        # that many counts as offline, and BandmarketAgentsMissing reports it.
        - alert: BandmarketTooFewHeard
          expr: |
            (sum by (pool) (increase(bandmarket_rounds_heard_too_few_total[1h])) > 2.5)
              / sum by (pool) (increase(bandmarket_rounds_total[1h]))
              > 0.25
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: Rounds end before enough of the online tenants are heard.
            description: >-
              In pool {{ $labels.pool }}, {{ $value | humanizePercentage }} of the last hour's rounds heard too few
              tenants. Lengthen schedule.deadline, or look for agents that do not answer.
            runbook: docs/monitoring.md#bandmarkettoofewheard

        # Rounds that heard too few did not converge either, so this gives way to the alert above.
        - alert: BandmarketRoundsNotConverging
          expr: |
            (sum by (pool) (increase(bandmarket_rounds_total{status!="converged"}[1h])) > 2.5)
              / sum by (pool) (increase(bandmarket_rounds_total[1h]))
              > 0.25
            unless on (pool) ALERTS{alertname="BandmarketTooFewHeard"}
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: Rounds end without a proven optimum.
            description: >-
              In pool {{ $labels.pool }}, {{ $value | humanizePercentage }} of the last hour's rounds did not converge.
            runbook: docs/monitoring.md#bandmarketroundsnotconverging

        # A kept promise has m = ε × periods violations, give or take √m. The long window must hold more than
        # 1.5 m + 3 √m + 2, which chance seldom reaches however few the periods. The short one shows that it goes on.
        - record: pool:bandmarket_violations_promised:6h
          expr: |
            sum by (pool) (increase(bandmarket_periods_scored_total[6h]))
              * max by (pool) (last_over_time(bandmarket_epsilon_ratio[1h]))

        - record: pool:bandmarket_violations_promised:3d
          expr: |
            sum by (pool) (increase(bandmarket_periods_scored_total[3d]))
              * max by (pool) (last_over_time(bandmarket_epsilon_ratio[1h]))

        - alert: BandmarketViolationsBurningFast
          expr: |
            sum by (pool) (increase(bandmarket_violations_total[6h]))
              > 1.5 * pool:bandmarket_violations_promised:6h + 3 * sqrt(pool:bandmarket_violations_promised:6h) + 2
            and sum by (pool) (increase(bandmarket_violations_total[1h]))
              > sum by (pool) (increase(bandmarket_periods_scored_total[1h]))
                * max by (pool) (last_over_time(bandmarket_epsilon_ratio[1h]))
          for: 2m
          labels:
            severity: critical
          annotations:
            summary: Demand exceeds the reservation far more often than promised.
            description: Pool {{ $labels.pool }} had {{ $value | printf "%.0f" }} violations in 6 hours.
            runbook: docs/monitoring.md#bandmarketviolationsburningfast

        # The last line waits for over 12 hours of periods. Before that, this would only repeat the alert above.
        - alert: BandmarketViolationsBurningSlowly
          expr: |
            sum by (pool) (increase(bandmarket_violations_total[3d]))
              > 1.5 * pool:bandmarket_violations_promised:3d + 3 * sqrt(pool:bandmarket_violations_promised:3d) + 2
            and sum by (pool) (increase(bandmarket_violations_total[6h])) > pool:bandmarket_violations_promised:6h
            and pool:bandmarket_violations_promised:3d > 2 * pool:bandmarket_violations_promised:6h
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: Demand has exceeded the reservation more often than promised for days.
            description: Pool {{ $labels.pool }} had {{ $value | printf "%.0f" }} violations in 3 days.
            runbook: docs/monitoring.md#bandmarketviolationsburningslowly

        # A violation on a full link leaves someone short, and the promise allows for those. So one period is not enough.
        - alert: BandmarketTenantsShort
          expr: |
            (sum by (pool) (increase(bandmarket_short_periods_total[1h])) > 2.5)
              / sum by (pool) (increase(bandmarket_periods_scored_total[1h]))
              > 0.1
          for: 2m
          labels:
            severity: critical
          annotations:
            summary: Tenants receive less than they were promised.
            description: >-
              In pool {{ $labels.pool }}, tenants were short in {{ $value | humanizePercentage }} of the last hour's
              periods.
            runbook: docs/monitoring.md#bandmarkettenantsshort

        # While rounds hear too few, agents that are online and unheard are left to BandmarketTooFewHeard.
        - alert: BandmarketAgentsMissing
          expr: |
            1 - max by (pool) (bandmarket_agents_online) / max by (pool) (bandmarket_agents) > 0.1
            or (
              1 - max by (pool) (bandmarket_agents_answering) / max by (pool) (bandmarket_agents) > 0.1
              unless max by (pool) (bandmarket_heard_ratio) < 0.95
            )
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: Agents are offline or do not answer.
            description: >-
              In pool {{ $labels.pool }}, {{ $value | humanizePercentage }} of the agents are missing, and their tenants
              are held.
            runbook: docs/monitoring.md#bandmarketagentsmissing

        - alert: BandmarketDemandStale
          expr: |
            max by (pool) (bandmarket_tenants_by_basis{basis="stale"}) > 0
            or max by (pool) (bandmarket_failing{part="demand"}) == 1
          for: 30m
          labels:
            severity: warning
          annotations:
            summary: Demand is not being measured.
            description: Forecasts in pool {{ $labels.pool }} rest on old measurements.
            runbook: docs/monitoring.md#bandmarketdemandstale

        - alert: BandmarketTenantsLetGo
          expr: max by (pool) (bandmarket_tenants_by_basis{basis="let_go"}) > 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: Tenants that are no longer measured were let go.
            description: Pool {{ $labels.pool }} no longer reserves or charges for {{ $value }} of its tenants.
            runbook: docs/monitoring.md#bandmarkettenantsletgo

        - alert: BandmarketTenantsUnmeasured
          expr: max by (pool) (bandmarket_tenants_unmeasured) > 0
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: Tenants are billed but were never measured.
            description: Pool {{ $labels.pool }} bills {{ $value }} of its tenants by a guess at their demand.
            runbook: docs/monitoring.md#bandmarkettenantsunmeasured

        - alert: BandmarketTenantsUnknownToAgent
          expr: max by (pool) (bandmarket_tenants_unknown_to_agent) > 0
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: Tenants are billed but their agents do not know them.
            description: Agents of pool {{ $labels.pool }} leave {{ $value }} of its tenants out of their replies.
            runbook: docs/monitoring.md#bandmarkettenantsunknowntoagent

        - alert: BandmarketPriceAtCap
          expr: max by (pool) (bandmarket_price_at_cap) == 1
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: The price is at its cap.
            description: Tenants of pool {{ $labels.pool }} pay the highest price that it allows, and still want more.
            runbook: docs/monitoring.md#bandmarketpriceatcap

        - alert: BandmarketEnforcementFailing
          expr: max by (pool, part) (bandmarket_failing{part=~"htb|webhook|command"}) == 1
          for: 2m
          labels:
            severity: critical
          annotations:
            summary: Reservations are committed but not enforced.
            description: The {{ $labels.part }} enforcer of pool {{ $labels.pool }} is failing.
            runbook: docs/monitoring.md#bandmarketenforcementfailing

        # Only a scrape with the token has the label `interface`.
        - alert: BandmarketNoPacketMatches
          expr: max by (pool, interface) (bandmarket_no_match) == 1
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: No tenant's packet matches on the shaped interface.
            description: >-
              Pool {{ $labels.pool }} keeps no guarantee on {{ or $labels.interface "its interface" }}, unless its
              tenants are idle. Likely causes are upload behind NAT, a bridge device in place of its port, `match` the
              wrong way round, wrong prefixes, and PPPoE, MPLS or a tunnel.
            runbook: docs/monitoring.md#bandmarketnopacketmatches

        # An overbooked pool is at its capacity with no scarcity price. Where links are scraped, the next alert names them.
        - alert: BandmarketCapacityBinding
          expr: |
            (
              max by (pool) (bandmarket_scarcity_price) > 0
              or max by (pool) (bandmarket_reserved_bytes_per_second)
                >= 0.999 * max by (pool) (bandmarket_capacity_bytes_per_second)
            )
            unless on (pool) bandmarket_link_scarcity_price
          for: 30m
          labels:
            severity: warning
          annotations:
            summary: The pool is full.
            description: Tenants of pool {{ $labels.pool }} want more than its capacity, and are being rationed.
            runbook: docs/monitoring.md#bandmarketcapacitybinding

        # Minutes are counted, since a link at its limit is scarce on and off. The last line lets go of a removed link.
        - alert: BandmarketLinkScarce
          expr: |
            count_over_time((
              max by (pool, link) (bandmarket_link_scarcity_price) > 0
              or max by (pool, link) (bandmarket_link_reserved_bytes_per_second)
                >= 0.999 * max by (pool, link) (bandmarket_link_capacity_bytes_per_second)
            )[6h:1m]) > 180
            and on (pool, link) last_over_time(bandmarket_link_scarcity_price[15m])
          labels:
            severity: warning
          annotations:
            summary: A link has been scarce for hours.
            description: >-
              Link {{ $labels.link }} of pool {{ $labels.pool }} was at its capacity for {{ $value }} minutes of the last
              6 hours.
            runbook: docs/monitoring.md#bandmarketlinkscarce

        # The same margin for chance as for the pool's violations.
        - record: link:bandmarket_link_violations_promised:1d
          expr: |
            sum by (pool, link) (increase(bandmarket_link_periods_scored_total[1d]))
              * on (pool) group_left max by (pool) (last_over_time(bandmarket_epsilon_ratio[1h]))

        - alert: BandmarketLinkViolations
          expr: |
            sum by (pool, link) (increase(bandmarket_link_violations_total[1d]))
              > 1.5 * link:bandmarket_link_violations_promised:1d
                + 3 * sqrt(link:bandmarket_link_violations_promised:1d) + 2
            and sum by (pool, link) (increase(bandmarket_link_violations_total[6h]))
              > sum by (pool, link) (increase(bandmarket_link_periods_scored_total[6h]))
                * on (pool) group_left max by (pool) (last_over_time(bandmarket_epsilon_ratio[1h]))
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: Demand on a link exceeds its reservation more often than promised.
            description: >-
              Link {{ $labels.link }} of pool {{ $labels.pool }} had {{ $value | printf "%.0f" }} violations in a day.
            runbook: docs/monitoring.md#bandmarketlinkviolations

        - alert: BandmarketPartFailing
          expr: max by (pool, part) (bandmarket_failing{part=~"broker|ledger|forecast|configuration"}) == 1
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: A part of a controller is failing.
            description: The {{ $labels.part }} is failing on a controller of pool {{ $labels.pool }}.
            runbook: docs/monitoring.md#bandmarketpartfailing
