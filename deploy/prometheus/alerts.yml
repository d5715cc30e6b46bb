# docs/operations.md says what to do about each alert. Test with: promtool test rules alerts.test.yml
groups:
  - name: faintwatch
    rules:
      # The second half catches a new stream whose first event came before its first scrape.
      - alert: FaintwatchEvent
        expr: >
          increase(faintwatch_events_total[2m]) > 0
          or (faintwatch_events_total > 0 unless last_over_time(faintwatch_events_total[1d] offset 2m))
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.stream }} had an event"

      - alert: FaintwatchStreamSilent
        expr: max without (state) (faintwatch_stream_state{state="silent"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} sends no samples"

      - alert: FaintwatchSamplesLost
        expr: increase(faintwatch_samples_lost_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} has lost samples"

      - alert: FaintwatchFramesRejected
        expr: rate(faintwatch_frames_rejected_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: 'Frames of {{ or $labels.stream "an unknown sender" }} are refused: {{ $labels.reason }}'

      - alert: FaintwatchSensorDegraded
        expr: faintwatch_channel_healthy == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Channel {{ $labels.channel }} of {{ $labels.stream }} is left out"

      # Samples rightly wait while their stream trains.
      - alert: FaintwatchFallingBehind
        expr: >
          faintwatch_queue_seconds > 10
          unless ignoring (state) faintwatch_stream_state{state="training"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} is {{ $value | humanizeDuration }} behind"

      - alert: FaintwatchOverloaded
        expr: rate(faintwatch_backpressure_seconds_total[2m]) > 0.1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} makes its senders wait"

      - alert: FaintwatchStorageDegraded
        expr: faintwatch_degraded == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its state folder"

      - alert: FaintwatchDown
        expr: up{job="faintwatch"} == 0 or absent(up{job="faintwatch"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ or $labels.instance "Every detector" }} is down'
