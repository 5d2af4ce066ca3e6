//! Programs built against Ceph's librados, run unchanged by `spirula with-librados`.
//!
//! `cargo test` does not build the library: run `cargo build -p spirula-rados` first, as `scripts/test` does.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::fixture::{SPIRULA, TestCluster, run_on_shared, unique};

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/librados");
const LIBRARY: &str = "libspirula_rados.so";
/// Debian's binding belongs to Debian's Python.
const PYTHON: &str = "/usr/bin/python3";

static SCENARIOS: LazyLock<String> = LazyLock::new(|| {
    let program = format!("{}/librados-scenarios", env!("CARGO_TARGET_TMPDIR"));
    let mut compiler = Command::new("cc");
    compiler.current_dir(HERE).args(["-Wall", "-Werror", "-rdynamic", "-o", &program]);
    compiler.args(["main.c", "objects.c", "callbacks.c", "cluster.c", "-lrados", "-lpthread", "-ldl"]);
    assert!(compiler.status().unwrap().success(), "the scenarios did not compile; run scripts/setup test");
    program
});

fn library() -> PathBuf {
    Path::new(SPIRULA).with_file_name(LIBRARY)
}

fn succeeds(command: &[&str]) {
    run_on_shared(async {
        TestCluster::shared().await.run(&[&["with-librados"], command].concat()).await;
    });
}

/// Makes a test of each `SCENARIO` in the C files.
macro_rules! scenarios {
    ($($name:ident,)+) => {$(
        #[test]
        fn $name() {
            succeeds(&[&SCENARIOS, "data", &unique("librados"), stringify!($name)]);
        }
    )+};
}

scenarios! {
    results_never_overrun_a_buffer,
    a_compound_request_is_all_or_nothing,
    comparisons_on_an_absent_object_answer_as_in_ceph,
    each_op_of_a_read_gets_its_own_result,
    reads_from_shards_fill_the_buffer_and_no_more,
    listings_and_their_slices_have_each_object_once,
    a_lock_holder_can_be_found_fenced_and_removed,
    a_flush_waits_for_writes_and_their_callbacks,
    a_callback_may_make_synchronous_calls,
    a_blocked_callback_does_not_stop_other_requests,
    a_cancelled_read_leaves_its_buffer_alone,
    a_notify_reports_who_answered_and_who_did_not,
    a_child_process_cannot_use_or_harm_the_connection,
    a_program_may_exit_with_requests_in_flight,
    an_exit_handler_may_use_the_connection,
    a_shutdown_ends_requests_in_flight,
    options_come_from_calls_and_command_lines,
    zeros_and_cephs_harmless_options_are_accepted,
    commands_reach_whoever_answers_them,
    a_new_pool_has_the_first_pools_layout_and_takes_snapshots_and_tags,
}

#[test]
fn python_may_exit_while_callbacks_arrive() {
    succeeds(&[PYTHON, &format!("{HERE}/exit_in_callback.py"), &unique("librados")]);
}

#[test]
fn a_python_callback_that_returns_none_acknowledges() {
    succeeds(&[PYTHON, &format!("{HERE}/watch_reply.py"), &unique("librados")]);
}

#[test]
fn programs_that_use_the_cpp_api_are_refused_and_show_no_key() {
    let sqlite = "import sqlite3; db = sqlite3.connect(':memory:'); db.enable_load_extension(True); \
                  db.load_extension('libcephsqlite.so'); \
                  sqlite3.connect('file:///data:/a.db?vfs=ceph', uri=True).execute('create table a(b)')";
    let (librbd, namespace) = (format!("{HERE}/librbd_refused.py"), unique("librados"));
    run_on_shared(async {
        let cluster = TestCluster::shared().await;
        let key = cluster.run(&["auth", "get-key", "client.admin"]).await;
        for (command, printed) in [
            (&["rados", "lspools"][..], ""),
            (&["sh", "-c", "rbd ls data"], ""),
            (&[PYTHON, "-c", sqlite], ""),
            (&[PYTHON, &librbd, &namespace], "3 the C API still works\n"),
        ] {
            let output = cluster.attempt(&[&["with-librados"], command].concat(), b"").await;
            let message = String::from_utf8_lossy(&output.stderr);
            assert!(!message.contains(key.trim()), "{command:?} shows the key");
            assert!(message.contains("C++ API"), "{command:?}: {message}");
            assert_eq!((output.status.code(), &*output.stdout), (Some(95), printed.as_bytes()), "{message}");
        }
    });
}

#[test]
fn a_ceph_conf_serves_the_command_and_the_library() {
    run_on_shared(async {
        let (cluster, dir) = (TestCluster::shared().await, tempfile::tempdir().unwrap());
        let (conf, monitor) = (dir.path().join("ceph.conf"), cluster.config().get_text("mon_host").unwrap());
        let keyring = cluster.config().get_text("keyring").unwrap();
        std::fs::copy(keyring, dir.path().join("ceph.client.admin.keyring")).unwrap();
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let (silent, folder) = (listener.local_addr().unwrap(), dir.path().display());
        for text in [
            format!("mon_host = [v2:{silent}/0,v1:{monitor}/0]\n"),
            format!(
                "mon host = v2:{silent};v2:{monitor}\n[client]\nkeyring = {folder}/$cluster.$name.keyring\n"
            ),
            format!("[mon.a]\nmon_addr = {monitor}\n[mds]\nmds_cache_size = 1\n"),
        ] {
            let text = format!("[global]\nauth_client_required = cephx\nclient_mount_timeout = 0\n{text}");
            std::fs::write(&conf, &text).unwrap();
            let script = "import rados; c = rados.Rados(conffile=''); c.connect(); print(*c.list_pools())";
            for command in [&["rados", "lspools"][..], &["with-librados", PYTHON, "-c", script]] {
                let output = cluster.attempt(&[&["-c", conf.to_str().unwrap()], command].concat(), b"").await;
                assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{text}");
                assert!(output.stdout.starts_with(b"data"), "{text}");
            }
        }
    });
}

#[test]
fn fio_reads_back_what_it_wrote() {
    let job = "fio --name=librados --ioengine=rados --pool=data --rw=randwrite --bs=4k --size=1M --nrfiles=2 \
               --iodepth=8 --verify=crc32c --verify_state_save=0";
    succeeds(&Vec::from_iter(job.split(' ')));
}

#[test]
fn every_function_is_exported_and_the_manual_lists_those_that_are_refused() {
    let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/librados.md");
    let check = Command::new(PYTHON).arg(format!("{HERE}/surface.py")).arg(library()).arg(manual).status();
    assert!(check.unwrap().success());
}

#[test]
fn an_installed_command_finds_the_library_or_says_how_to_get_it() {
    let prefix =
        tempfile::Builder::new().prefix("with space").tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let [bin, lib, conf] = ["bin", "lib", "spirula.conf"].map(|name| prefix.path().join(name));
    [&bin, &lib].iter().for_each(|folder| std::fs::create_dir(folder).unwrap());
    std::fs::write(&conf, "").unwrap();
    std::fs::hard_link(SPIRULA, bin.join("spirula")).unwrap();
    let script = format!("grep -q {LIBRARY} /proc/$$/maps && printf %s \"$CEPH_CONF\" && exit 7");
    let run = || {
        let mut command = Command::new(bin.join("spirula"));
        command.arg("-c").arg(&conf).args(["with-librados", "sh", "-c", &script]).output().unwrap()
    };

    let refusal = String::from_utf8(run().stderr).unwrap();
    assert!(refusal.contains("cargo build --release --locked -p spirula-rados"), "{refusal}");
    assert!(refusal.contains(&format!("{LIBRARY} '{}'", bin.display())), "{refusal}");
    std::fs::hard_link(library(), lib.join(LIBRARY)).unwrap();
    let output = run();
    assert_eq!((output.status.code(), &*output.stdout), (Some(7), conf.as_os_str().as_encoded_bytes()));
}
