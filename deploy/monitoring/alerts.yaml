# No rule depends on the name of the scrape job: an edge is a target that has edgeward_workers.
groups:
  - name: edgeward
    rules:
      - alert: EdgewardNoEdges
        expr: absent(edgeward_workers)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: No edge is being scraped.}
      - alert: EdgewardEdgeDown
        expr: up == 0 and on (job, instance) max_over_time(edgeward_workers[1d])
        for: 3m
        labels: {severity: warning}
        annotations: {summary: "Edge {{ $labels.instance }} does not answer."}
      - alert: EdgewardServerErrors
        expr: >-
          sum by (site) (rate(edgeward_responses_total{source="client", status="5xx"}[5m]))
          / sum by (site) (rate(edgeward_responses_total{source="client"}[5m])) > 0.02
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Over 2% of the responses for {{ $labels.site }} are 5xx."}
      - alert: EdgewardOriginDown
        # The gauge holds the last request's fate, so one idle edge must neither raise nor hide this.
        expr: avg by (site, origin) (edgeward_origin_up) <= 0.5
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Half or more of the edges get no answer from {{ $labels.origin }}."}
      - alert: EdgewardRedisUnreachable
        expr: edgeward_redis_up == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Edge {{ $labels.instance }} cannot reach Redis, and misses purges."}
      - alert: EdgewardSlowResponses
        expr: histogram_quantile(0.95, sum by (le) (rate(edgeward_first_byte_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Over 5% of requests wait a second for their first byte.}
      - alert: EdgewardEdgeBusy
        expr: rate(process_cpu_seconds_total[5m]) / edgeward_workers > 0.85
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Edge {{ $labels.instance }} needs more workers, or more edges beside it."}
      - alert: EdgewardDescriptorsLow
        expr: process_open_fds / process_max_fds > 0.8 and on (job, instance) edgeward_workers
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Edge {{ $labels.instance }} uses over 80% of its descriptors."}
      - alert: EdgewardAccessLogLoss
        expr: rate(edgeward_access_log_dropped_lines_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Edge {{ $labels.instance }} is dropping access log lines."}
