# Prometheus rules for a server that is scraped as the job "vipfast".
groups:
  - name: vipfast
    rules:
      - alert: VipfastDown
        expr: up{job="vipfast"} == 0 or absent(up{job="vipfast"})
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The server is gone, does not answer, or refuses Prometheus."}
      # The second part is for feeds that come less often than every ten minutes.
      - alert: VipfastFailing
        expr: >-
          sum without (route, status) (rate(vipfast_requests_total{status=~"5.."}[10m])) > 0
          or sum without (route, status) (rate(vipfast_requests_total{route=~"forecast|infer", status=~"5.."}[2h]))
          / sum without (route, status) (rate(vipfast_requests_total{route=~"forecast|infer"}[2h])) > 0.5
        for: 15m
        labels: {severity: critical}
        annotations: {summary: "Requests fail or find the queue full; see the log."}
      - alert: VipfastFeedsRefused
        expr: >-
          sum without (route, status) (rate(vipfast_requests_total{route=~"forecast|infer", status=~"40.|41."}[2h]))
          / sum without (route, status) (rate(vipfast_requests_total{route=~"forecast|infer"}[2h])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Most feeds are refused; each answer names the cause."}
      # Three hours suit steps of up to an hour. A restarted server knows of no feed, so the first
      # part recalls when the last one ended. The second is for a server that has had none since.
      - alert: VipfastFeedStale
        expr: >-
          (time() - last_over_time((timestamp(vipfast_feed_age_seconds) - vipfast_feed_age_seconds)[4h:1m]) > 3 * 3600 and up)
          or (up{job="vipfast"} and up offset 3h unless last_over_time(vipfast_feed_age_seconds[3h]))
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "No feed has brought readings of the last three hours."}
      # The second part bridges the time from a restart to the next feed.
      - alert: VipfastSensorUnwell
        expr: >-
          vipfast_sensor_unwell == 1
          or (last_over_time(vipfast_sensor_unwell[3h]) unless ignoring (sensor, fault) vipfast_feed_age_seconds)
        for: 6h
        labels: {severity: warning}
        annotations: {summary: 'Sensor {{ printf "%q" $labels.sensor }} has the fault: {{ $labels.fault }}.'}
      - alert: VipfastModelRefused
        expr: vipfast_model_file_refused == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The old model still answers; the log says why the new one does not."}
      - alert: VipfastModelOld
        expr: time() - vipfast_model_file_timestamp_seconds > 45 * 86400
        labels: {severity: info}
        annotations: {summary: "The model's file is over 45 days old; check the updates."}
