//! Options of clients.

use std::time::Duration;

options! {
    /// How long a client tries to reach the monitors before it gives up. 0 tries for ever.
    CLIENT_MOUNT_TIMEOUT: Duration = seconds("client_mount_timeout", "5", 0.0, 86_400.0);
    /// How long a request waits for an OSD before it fails with `ETIMEDOUT`. 0 waits for ever.
    RADOS_OSD_OP_TIMEOUT: Duration = seconds("rados_osd_op_timeout", "0", 0.0, 86_400.0);
    /// The requests that a client has in flight. Further ones wait their turn. 0, or more than 4096, means 4096.
    OBJECTER_INFLIGHT_OPS: u64 = count("objecter_inflight_ops", "1024", 0, u64::MAX);
    /// The bytes that those requests carry or ask for. A larger request goes alone. 0 means no limit.
    OBJECTER_INFLIGHT_OP_BYTES: u64 = size("objecter_inflight_op_bytes", "100M", 0, 1 << 40);
    /// A read of an erasure-coded pool that is at least this long goes straight to the shards that hold it.
    OBJECTER_MIN_SHARD_READ_BYTES: u64 = size("objecter_min_shard_read_bytes", "0", 0, 1 << 40);
    /// How long an OSD keeps the watch of a silent client, unless the watch sets its own time. 0 means 30.
    OSD_CLIENT_WATCH_TIMEOUT: Duration = seconds("osd_client_watch_timeout", "30", 0.0, 3600.0);
    /// How long a notify waits for its watchers, unless it sets its own time. 0 means 30.
    CLIENT_NOTIFY_TIMEOUT: Duration = seconds("client_notify_timeout", "10", 0.0, 3600.0);
    /// How long the holder of an image's lock may stay silent before a client that wants the lock fences it.
    RBD_LOCK_TIMEOUT: Duration = seconds("rbd_lock_timeout", "10", 1.0, 3600.0);
    /// The reads, writes and discards a second of each open image, unless it or its pool sets this. 0 means no limit.
    RBD_QOS_IOPS_LIMIT: u64 = count("rbd_qos_iops_limit", "0", 0, u64::MAX);
    /// The same for the bytes that it reads and writes a second.
    RBD_QOS_BPS_LIMIT: u64 = size("rbd_qos_bps_limit", "0", 0, u64::MAX);
    /// The index shards of each bucket that an S3 gateway creates. A bucket keeps its number.
    S3_INDEX_SHARDS: u64 = count("s3_index_shards", "16", 1, 1024);
    /// The bytes of small bodies that each index shard of a new bucket holds. Further ones get objects of their own.
    S3_INLINE_BYTES: u64 = size("s3_inline_bytes", "64M", 0, 1 << 32);
    /// How long a new bucket keeps deleted or unfinished data after the last sign of a reader or a writer.
    S3_GC_GRACE: Duration = seconds("s3_gc_grace", "60", 1.0, 86_400.0);
    /// How long an S3 gateway leaves the client of a long copy without a sign of life.
    S3_KEEPALIVE_INTERVAL: Duration = seconds("s3_keepalive_interval", "1", 0.001, 60.0);
    /// The connections that an S3 gateway serves at once. Further ones wait.
    S3_MAX_CONNECTIONS: u64 = count("s3_max_connections", "512", 1, 65_536);
}
