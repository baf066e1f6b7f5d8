# Prometheus rules for a server that is scraped as the job "vipfast".
groups:
  - name: vipfast
    rules:
      - alert: VipfastDown
        expr: up{job="vipfast"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The server does not answer."}
      - alert: VipfastFailing
        expr: sum without (route, status) (rate(vipfast_requests_total{status=~"5.."}[10m])) > 0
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
      # Three hours suit steps of up to an hour.
      - alert: VipfastFeedStale
        expr: vipfast_feed_age_seconds > 3 * 3600
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The last feed ends over three hours ago."}
      - alert: VipfastSensorUnwell
        expr: vipfast_sensor_unwell == 1
        for: 6h
        labels: {severity: warning}
        annotations: {summary: "Sensor {{ $labels.sensor }} has the fault: {{ $labels.fault }}."}
      - alert: VipfastModelRefused
        expr: vipfast_model_file_refused == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The old model still answers; the log says why the new one does not."}
      - alert: VipfastModelOld
        expr: time() - vipfast_model_loaded_timestamp_seconds > 45 * 86400
        labels: {severity: info}
        annotations: {summary: "No model was loaded for 45 days; check the updates."}
