# Prometheus alert rules, for a scrape job named "nmraid".
groups:
  - name: nmraid
    rules:
      - alert: NmraidDown
        expr: up{job="nmraid"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The nmraid daemon at {{ $labels.instance }} does not answer"
      - alert: NmraidFailed
        expr: nmraid_state{state="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.array }} has lost more members than it bears"
      - alert: NmraidDataLost
        expr: nmraid_lost_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.array }} cannot recover {{ $value }} bytes"
      - alert: NmraidVolumeDamaged
        # NmraidDataLost covers the lost bytes of main.
        expr: nmraid_volume_lost_bytes{volume!~".*/main"} > 0 or nmraid_volume_damaged_snapshots > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} or its snapshots have lost blocks; see 'nmraid status'"
      - alert: NmraidRoomLow
        expr: nmraid_volume_room_taken_ratio >= 0.8 < 0.9
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has taken over 80% of the room that it could use"
      - alert: NmraidRoomVeryLow
        expr: nmraid_volume_room_taken_ratio >= 0.9 < 0.95
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has taken over 90% of the room that it could use"
      - alert: NmraidRoomAlmostGone
        expr: nmraid_volume_room_taken_ratio >= 0.95
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} has taken over 95% of its room, and writes will soon fail"
      - alert: NmraidNoRedundancy
        expr: nmraid_can_lose == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.array }} cannot lose another member"
      - alert: NmraidDegraded
        expr: nmraid_state{state="degraded"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} is degraded"
      - alert: NmraidNotWritable
        expr: nmraid_writable == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} takes no writes"
      - alert: NmraidMemberFailing
        expr: nmraid_member_failing == 1
        labels: {severity: warning}
        annotations:
          summary: "Errors keep growing on member {{ $labels.member }} of {{ $labels.array }}"
      - alert: NmraidAlarm
        expr: nmraid_alarm == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} reports {{ $labels.kind }}; see 'nmraid status', then 'nmraid clear'"
      - alert: NmraidJobStalled
        expr: changes(nmraid_job_done_bytes[15m]) == 0 and nmraid_job_total_bytes > 0
        for: 45m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.kind }} of {{ $labels.array }} is paused or makes no progress"
      - alert: NmraidScrubOverdue
        expr: time() - (nmraid_last_scrub_timestamp_seconds > 0) > 45 * 24 * 3600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} has not been scrubbed for 45 days"
      - alert: NmraidNeverScrubbed
        # The range bridges a reboot, which would otherwise start the 45 days again.
        expr: last_over_time(nmraid_last_scrub_timestamp_seconds[1d]) == 0
        for: 45d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} has never been scrubbed; enable its nmraid-scrub timer"
