# Each case has a series that must fire and one that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: an event fires and clears, even as a stream's first value; a restart or a missed scrape does not
    interval: 1m
    input_series:
      - {series: 'faintwatch_events_total{stream="a"}', values: 0x5 1x9}
      - {series: 'faintwatch_events_total{stream="new"}', values: _x6 1x9}
      - {series: 'faintwatch_events_total{stream="restarted"}', values: 3x5 0x9}
      - {series: 'faintwatch_events_total{stream="unscraped"}', values: 3x3 stale 3x9}
    alert_rule_test:
      - alertname: FaintwatchEvent
        eval_time: 6m
        exp_alerts:
          - {exp_labels: {stream: a, severity: info}, exp_annotations: {summary: a had an event}}
          - {exp_labels: {stream: new, severity: info}, exp_annotations: {summary: new had an event}}
      - {alertname: FaintwatchEvent, eval_time: 10m}

  - name: a silent stream, unless it ended
    interval: 1m
    input_series:
      - {series: 'faintwatch_stream_state{stream="a", state="silent"}', values: 0 1x5}
      - {series: 'faintwatch_stream_state{stream="b", state="silent"}', values: 0 0 1 0}
      - {series: 'faintwatch_stream_state{stream="b", state="watching"}', values: 1x5}
      - {series: 'faintwatch_stream_state{stream="c", state="silent"}', values: 1x5}
      - {series: 'faintwatch_stream_ended{stream="a"}', values: 0x5}
      - {series: 'faintwatch_stream_ended{stream="c"}', values: 1x5}
    alert_rule_test:
      - alertname: FaintwatchStreamSilent
        eval_time: 2m
        exp_alerts:
          - {exp_labels: {stream: a, severity: critical}, exp_annotations: {summary: a sends no samples}}

  - name: a blind stream, with more patience for one that has yet to train
    interval: 1m
    input_series:
      - {series: 'faintwatch_blind_seconds{stream="a"}', values: 60+60x40}
      - {series: 'faintwatch_blind_seconds{stream="b"}', values: 0 20 0 20 0x40}
      - {series: 'faintwatch_blind_seconds{stream="new"}', values: 60+60x40}
      - {series: 'faintwatch_model_age_seconds{stream="a"}', values: 0+60x40}
      - {series: 'faintwatch_model_age_seconds{stream="b"}', values: 0+60x40}
    alert_rule_test:
      - alertname: FaintwatchStreamBlind
        eval_time: 4m
        exp_alerts:
          - exp_labels: {stream: a, severity: critical}
            exp_annotations: {summary: a has searched nothing for 5m 0s}
      - {alertname: FaintwatchStreamUntrained, eval_time: 20m}
      - alertname: FaintwatchStreamUntrained
        eval_time: 34m
        exp_alerts:
          - exp_labels: {stream: new, severity: critical}
            exp_annotations: {summary: new has had no model for 35m 0s}

  - name: samples that keep going unsearched, and not those of one short push
    interval: 1m
    input_series:
      - {series: 'faintwatch_samples_total{stream="a"}', values: 0+100x60}
      - {series: 'faintwatch_samples_unsearched_total{stream="a", cause="gap"}', values: 0+20x60}
      - {series: 'faintwatch_samples_unsearched_total{stream="a", cause="fault"}', values: 0+20x60}
      - {series: 'faintwatch_samples_total{stream="b"}', values: 0+100x60}
      - {series: 'faintwatch_samples_unsearched_total{stream="b", cause="edge"}', values: 0+2x60}
      - {series: 'faintwatch_samples_total{stream="once"}', values: 0 100x60}
      - {series: 'faintwatch_samples_unsearched_total{stream="once", cause="training"}', values: 0 100x60}
    alert_rule_test:
      - alertname: FaintwatchSamplesUnsearched
        eval_time: 37m
        exp_alerts:
          - exp_labels: {stream: a, severity: warning}
            exp_annotations: {summary: Over a quarter of the samples of a go unsearched}

  - name: settings that were refused
    interval: 1m
    input_series:
      - {series: 'faintwatch_reload_failed{instance="x"}', values: 0 1 1}
      - {series: 'faintwatch_reload_failed{instance="y"}', values: 0 1 0}
    alert_rule_test:
      - alertname: FaintwatchReloadFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: x, severity: warning}
            exp_annotations: {summary: "x refused its new settings, and runs on with the old"}

  - name: samples lost lately
    interval: 1m
    input_series:
      - {series: 'faintwatch_samples_lost_total{stream="a"}', values: 0x7 512x5}
      - {series: 'faintwatch_samples_lost_total{stream="b"}', values: 0 512x12}
    alert_rule_test:
      - alertname: FaintwatchSamplesLost
        eval_time: 9m
        exp_alerts:
          - {exp_labels: {stream: a, severity: warning}, exp_annotations: {summary: a has lost samples}}

  - name: frames that keep being refused
    interval: 1m
    input_series:
      - {series: 'faintwatch_frames_rejected_total{reason="malformed"}', values: 0+60x9}
      - {series: 'faintwatch_frames_rejected_total{stream="b", reason="length"}', values: 0x4 1x4}
    alert_rule_test:
      - alertname: FaintwatchFramesRejected
        eval_time: 6m
        exp_alerts:
          - exp_labels: {reason: malformed, severity: warning}
            exp_annotations: {summary: "Frames of an unknown sender are refused: malformed"}

  - name: a channel that stays out
    interval: 1m
    input_series:
      - {series: 'faintwatch_channel_healthy{stream="a", channel="3"}', values: 1 0x5}
      - {series: 'faintwatch_channel_healthy{stream="a", channel="4"}', values: 1 1 1 0 1}
      - {series: 'faintwatch_channel_healthy{stream="over", channel="1"}', values: 0x5}
      - {series: 'faintwatch_stream_ended{stream="over"}', values: 1x5}
    alert_rule_test:
      - alertname: FaintwatchSensorDegraded
        eval_time: 3m
        exp_alerts:
          - exp_labels: {stream: a, channel: "3", severity: warning}
            exp_annotations: {summary: Channel 3 of a is left out}

  - name: a queue that grows, unless its stream has no model yet
    interval: 1m
    input_series:
      - {series: 'faintwatch_queue_seconds{stream="a"}', values: 0+15x5}
      - {series: 'faintwatch_queue_seconds{stream="b"}', values: 0+15x5}
      - {series: 'faintwatch_model_age_seconds{stream="a"}', values: 0+60x5}
    alert_rule_test:
      - alertname: FaintwatchFallingBehind
        eval_time: 3m
        exp_alerts:
          - {exp_labels: {stream: a, severity: warning}, exp_annotations: {summary: a is 45s behind}}

  - name: senders kept waiting, and storage trouble
    interval: 1m
    input_series:
      - {series: 'faintwatch_backpressure_seconds_total{instance="x"}', values: 0+30x9}
      - {series: 'faintwatch_backpressure_seconds_total{instance="y"}', values: 0+1x9}
      - {series: 'faintwatch_degraded{instance="x"}', values: 0x9}
      - {series: 'faintwatch_degraded{instance="y"}', values: 1x9}
    alert_rule_test:
      - alertname: FaintwatchOverloaded
        eval_time: 6m
        exp_alerts:
          - {exp_labels: {instance: x, severity: warning}, exp_annotations: {summary: x makes its senders wait}}
      - alertname: FaintwatchStorageDegraded
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: "y", severity: critical}
            exp_annotations: {summary: y cannot write to its state folder}

  - name: a detector that is down, and then no target at all
    interval: 1m
    input_series:
      - {series: 'up{job="faintwatch", instance="x"}', values: 1 0 0 0 stale}
      - {series: 'up{job="faintwatch", instance="y"}', values: 1 1 1 1 stale}
      - {series: 'up{job="other", instance="z"}', values: 0x9}
    alert_rule_test:
      - alertname: FaintwatchDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: faintwatch, instance: x, severity: critical}
            exp_annotations: {summary: x is down}
      - alertname: FaintwatchDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: faintwatch, severity: critical}
            exp_annotations: {summary: Every detector is down}
