# Example alert rules for Prometheus. They expect a scrape job named qkdpost.
# The limits suit a link that closes a block every few seconds: change them to suit yours.
groups:
  - name: qkdpost
    rules:
      - alert: QkdpostDown
        expr: up{job="qkdpost"} == 0 or qkdpost_heartbeat_age_seconds > 5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: the service is gone, or sends no heartbeats"

      - alert: QkdpostCannotStore
        expr: qkdpost_storage_failing == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: writes fail, and counting has stopped; check the disk"

      - alert: QkdpostIntensitiesDoNotFit
        expr: qkdpost_intensity_misfit == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: the detections do not fit the configured intensities, or what else the bounds assume"

      - alert: QkdpostRecordsStopped
        expr: qkdpost_idle_seconds > 60
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: no records for {{ $value | humanizeDuration }}"

      - alert: QkdpostNoKey
        expr: qkdpost_last_block_key_bits == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: blocks give no key; the dashboard says why"

      - alert: QkdpostHighErrorRate
        expr: qkdpost_last_block_error_ratio > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: the QBER is {{ $value | humanizePercentage }}"

      - alert: QkdpostLengthNotCovered
        expr: qkdpost_last_block_covered == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: lengths are longer than the joint and renyi bounds allow"

      - alert: QkdpostLosingRecords
        expr: increase(qkdpost_lost_batches_total[10m]) + increase(qkdpost_bad_messages_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: batches are being lost or refused"

      - alert: QkdpostErrorCorrectionBehind
        expr: qkdpost_provisional_blocks > 100 and delta(qkdpost_provisional_blocks[30m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: {{ $value }} blocks wait to be finalized or discarded"

      - alert: QkdpostPeerAway
        expr: qkdpost_peer_present == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: the other site does not answer"

      - alert: QkdpostAuthenticationKeyLow
        expr: qkdpost_authentication_ratio < 0.5
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: blocks give too little key to refill the one-time keys"
