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
        expr: >
          max without (state) (faintwatch_stream_state{state="silent"}) == 1
          unless faintwatch_stream_ended == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} sends no samples"

      - alert: FaintwatchStreamBlind
        expr: faintwatch_blind_seconds > 0 and faintwatch_model_age_seconds
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} has searched nothing for {{ $value | humanizeDuration }}"

      # A first training rightly takes a while. Lengthen this if a stream's train_for is longer.
      - alert: FaintwatchStreamUntrained
        expr: faintwatch_blind_seconds > 0 unless faintwatch_model_age_seconds
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} has had no model for {{ $value | humanizeDuration }}"

      # This also catches a stream that is blind only in spells, or that ends each time before it is noticed.
      - alert: FaintwatchSamplesUnsearched
        expr: >
          sum without (cause) (rate(faintwatch_samples_unsearched_total[30m]))
          > 0.25 * rate(faintwatch_samples_total[30m])
        for: 35m
        labels: {severity: warning}
        annotations:
          summary: "Over a quarter of the samples of {{ $labels.stream }} go unsearched"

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
        expr: faintwatch_channel_healthy == 0 unless ignoring (channel) faintwatch_stream_ended == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Channel {{ $labels.channel }} of {{ $labels.stream }} is left out"

      # Samples rightly wait while their stream's first model is fitted.
      - alert: FaintwatchFallingBehind
        expr: faintwatch_queue_seconds > 10 and faintwatch_model_age_seconds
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

      - alert: FaintwatchReloadFailed
        expr: faintwatch_reload_failed == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new settings, and runs on with the old"

      - alert: FaintwatchDown
        expr: up{job="faintwatch"} == 0 or absent(up{job="faintwatch"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ or $labels.instance "Every detector" }} is down'
