# Alert rules for the manager's metrics. `spirula mgr services` gives the address to scrape.
groups:
  - name: spirula
    rules:
      - alert: SpirulaMetricsAbsent
        expr: absent(ceph_health_status)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No manager is active, or the monitors have no quorum
          description: No other rule can fire. Run `spirula status`, and start what is down.

      - alert: SpirulaHealthError
        expr: ceph_health_status == 2
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The cluster is in HEALTH_ERR
          description: Run `spirula health detail` for the cause and the cure.

      - alert: SpirulaHealthWarning
        expr: ceph_health_detail{severity="HEALTH_WARN"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} has been raised for 15 minutes"
          description: Run `spirula health detail` for the cause and the cure.

      - alert: SpirulaPgsInactive
        expr: ceph_pg_total - ceph_pg_active > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} PGs of pool {{ $labels.pool_id }} serve nothing"
          description: Start the OSDs that are down. `spirula pg PGID query` says what a PG waits for.

      - alert: SpirulaObjectsUnfound
        expr: ceph_num_objects_unfound > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} objects cannot be rebuilt from the OSDs that are up"
          description: Start the OSDs that are down, and wipe no disk until they are found.

      - alert: SpirulaOsdDown
        expr: ceph_osd_up == 0 and ceph_osd_in == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.ceph_daemon }} is down"
          description: Start it, or mark it out with `spirula osd out` if its disk is dead.

      - alert: SpirulaQuorumAtRisk
        expr: sum(ceph_mon_quorum_status) < count(ceph_mon_quorum_status) and (sum(ceph_mon_quorum_status) - 1) * 2 <= count(ceph_mon_quorum_status)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The loss of one more monitor would end the quorum
          description: Start the monitors that `spirula health detail` names.

      - alert: SpirulaOsdSlow
        expr: ceph_health_detail{name="OSD_SLOW_PING_TIME_BACK"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: An OSD is slow to answer its peers, or a link between two has stalled
          description: Requests to its PGs wait. `spirula health detail` names the OSDs.

      - alert: SpirulaOsdNearlyFull
        expr: ceph_osd_stat_bytes_used / ceph_osd_stat_bytes > 0.85
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.ceph_daemon }} is {{ $value | humanizePercentage }} full"
          description: Delete data or add OSDs. `spirula osd df` shows each OSD's space.

      - alert: SpirulaWritesSlow
        expr: histogram_quantile(0.99, sum by (ceph_daemon, le) (rate(ceph_osd_op_w_latency_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One write in a hundred takes {{ $labels.ceph_daemon }} over a second"
          description: Check the disks and the network of this OSD and its peers.
