//! Recognizes options of Ceph that do not exist here, so that a client can skip them without a warning.

use crate::{canonical_key, options};

/// The first words of Ceph's families of options. It has well over a thousand, and more in each release.
const FAMILIES: &str = "admin auth bdev bluefs bluestore cephadm cephfs cephsqlite cephx client clog cluster \
    compressor crash crimson crush debug erasure err filer filestore fuse gss heartbeat immutable jaeger journal \
    journaler kstore leveldb librados lockdep log mds memstore mgr mon ms objecter osd osdc paxos plugin public \
    rados rbd rgw rocksdb rotating threadpool";

const OTHERS: &str = "chdir container_image daemonize device_failure_prediction_mode \
    enable_experimental_unrecoverable_data_corrupting_features event_tracing fatal_signal_handlers lockdep \
    max_open_files max_rotating_auth_attempts mempool_debug no_config_file openssl_engine_opts perf pid_file \
    public_addrv run_dir setgroup setuser setuser_match_path target_max_misplaced_ratio thp \
    throttler_perf_counter user";

/// These options choose the cluster, so they are never skipped quietly: a client that ignored one could write to the
/// wrong cluster.
const NOT_HARMLESS: [&str; 2] = ["mon_host_override", "mon_dns_srv_name"];

/// Whether a name is one of Ceph's options that mean nothing here. One that is a letter away from an option
/// of ours is taken for a typing error.
pub fn is_ceph_only(name: &str) -> bool {
    let key = canonical_key(name);
    let has = |list: &str, word: &str| list.split(' ').any(|listed| listed == word);
    let nearest = || {
        let alike = options::all().filter(|spec| spec.name.len().abs_diff(key.len()) <= 1);
        alike.map(|spec| strsim::osa_distance(spec.name, &key)).min().unwrap_or(usize::MAX)
    };
    let is_in_family = key.split_once('_').is_some_and(|(first, _)| has(FAMILIES, first));
    match has(OTHERS, &key) {
        true => nearest() > 0,
        false => is_in_family && !NOT_HARMLESS.contains(&key.as_str()) && nearest() > 1,
    }
}

/// Whether a section is for Ceph's metadata servers, which have no counterpart here.
pub(crate) fn is_ceph_only_section(name: &str) -> bool {
    name.split('.').next() == Some("mds")
}
