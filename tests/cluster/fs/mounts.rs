//! Real mounts, used by real programs. `scripts/test` reports these as skipped where FUSE cannot be used.

use std::process::Stdio;

use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::mount::Mount;
use super::{assert_clean, new_fs};
use crate::fixture::{Layout, TestCluster, eventually, run_on_shared, unique, within};

#[test]
fn system_calls_do_what_posix_says_on_one_mount_and_across_two() {
    run_on_shared(async {
        let cluster = TestCluster::shared().await;
        let name = &new_fs(cluster).await;
        let first = Mount::start(cluster, name, &[]).await;
        first.run("mkdir alone; python3 -B $SCRIPTS/calls.py alone alone").await;
        let second = Mount::start(cluster, name, &[]).await;
        first
            .run(&format!(
                "mkdir shared; python3 -B $SCRIPTS/calls.py shared {:?}",
                second.dir.join("shared")
            ))
            .await;
        second.run("rm -r alone shared").await;
        second.stop().await;
        first.stop().await;
        let report = cluster.json(&["fs", "check", name, "--recover"]).await;
        assert_eq!((&report["files"], &report["orphans"]), (&0.into(), &0.into()), "{report}");
    });
}

/// Runs scenarios of `programs.py` on two mounts of a new file system, and some first on one mount.
fn run_programs(alone: &str, shared: &str) {
    run_on_shared(async {
        let cluster = TestCluster::shared().await;
        let name = &new_fs(cluster).await;
        let first = Mount::start(cluster, name, &[]).await;
        first.run(&format!("mkdir alone; python3 -B $SCRIPTS/programs.py alone alone {alone}")).await;
        let second = Mount::start(cluster, name, &[]).await;
        for scenario in shared.split(' ') {
            first.run(&format!("python3 -B $SCRIPTS/programs.py . {:?} {scenario}", second.dir)).await;
        }
        second.stop().await;
        first.stop().await;
        assert_clean(cluster, name).await;
    });
}

#[test]
fn logs_are_followed_and_written_at_the_right_offsets() {
    run_programs("appends_to_a_log", "follower appends_to_a_log");
}

#[test]
fn rwf_noappend_writes_into_the_middle_of_a_log() {
    run_programs("positioned_writes_to_a_log", "positioned_writes_to_a_log");
}

#[test]
fn a_page_that_is_read_during_an_append_shows_no_zeros() {
    run_programs("read_during_appends", "read_during_appends");
}

#[test]
fn many_processes_close_a_sqlite_index_while_another_locks_it() {
    run_programs("", "index_closed_by_many");
}

#[test]
fn locks_guard_mapped_bytes_and_end_with_their_descriptors() {
    run_programs("", "mapped_then_written mapped_neighbours closed_while_waiting");
}

#[test]
fn sqlite_loses_no_row_on_two_mounts() {
    run_programs("", "sqlite_with_a_rollback_journal sqlite_with_a_write_ahead_log");
}

#[test]
fn writes_revoke_privileges() {
    run_programs("privileges", "privileges");
}

#[test]
fn removed_files_outlast_their_references() {
    run_programs("", "removed_while_referenced");
}

/// A process that keeps a file open and locked, and reads the same cached bytes whenever it is asked.
struct Reader {
    process: tokio::process::Child,
    said: tokio::io::Lines<BufReader<tokio::process::ChildStdout>>,
}

impl Reader {
    async fn start(mount: &Mount) -> Self {
        mount.run("head -c 8192 /dev/zero >f").await;
        let program = "
import fcntl, os, sys
file = os.open('f', os.O_RDONLY)
fcntl.flock(file, fcntl.LOCK_SH)
for _ in sys.stdin:
    try:
        print(len(os.pread(file, 10, 0)), flush=True)
    except OSError as error:
        print(error.strerror, flush=True)";
        let mut shell = mount.shell("exec python3 -c \"$PROGRAM\"");
        let mut process =
            shell.env("PROGRAM", program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut reader = Self { said: BufReader::new(process.stdout.take().unwrap()).lines(), process };
        assert_eq!(reader.read().await, "10");
        reader
    }

    async fn read(&mut self) -> String {
        self.process.stdin.as_mut().unwrap().write_all(b"\n").await.unwrap();
        within("a read", self.said.next_line()).await.unwrap().unwrap()
    }

    async fn until_it_fails(mut self) {
        eventually("reads fail", async || self.read().await == "Input/output error").await;
        self.process.kill().await.unwrap();
    }
}

#[test]
fn a_mount_whose_pool_is_deleted_and_made_again_fails_and_says_why() {
    run_on_shared(async {
        let (cluster, pool, name) = (TestCluster::shared().await, &unique("pool"), &unique("fs"));
        let make = async || {
            cluster.create_pool(pool, Layout::Replicated, &[]).await;
            cluster.run(&["fs", "new", name, pool]).await;
        };
        make().await;
        let mut mount = Mount::start(cluster, name, &[]).await;
        let reader = Reader::start(&mount).await;
        cluster.run(&["osd", "pool", "rm", pool, pool, "--yes-i-really-really-mean-it"]).await;
        make().await;
        reader.until_it_fails().await;
        assert!(!within("a write", mount.shell("echo late >g").output()).await.unwrap().status.success());
        eventually("it is logged", async || mount.has_logged("pool has been deleted, so every call fails"))
            .await;
        mount.signal(Signal::TERM);
        assert!(!mount.exit().await.success());
        assert_eq!(cluster.json(&["fs", "check", name]).await["files"], 0);
    });
}

#[test]
fn a_frozen_mount_is_fenced_and_its_lock_passes_on() {
    run_on_shared(async {
        let cluster = TestCluster::shared().await;
        let name = &new_fs(cluster).await;
        let mut frozen = Mount::start(cluster, name, &["--session-timeout", "2"]).await;
        let reader = Reader::start(&frozen).await;
        let mut holder = frozen.shell("exec 3>g; flock 3; echo locked; read -r; dd if=/dev/zero count=1 >&3");
        let mut holder =
            holder.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut said = BufReader::new(holder.stdout.take().unwrap()).lines();
        assert_eq!(within("the lock", said.next_line()).await.unwrap().unwrap(), "locked");
        frozen.signal(Signal::STOP);

        let live = Mount::start(cluster, name, &[]).await;
        live.run("flock g sh -c 'echo mine >g'").await;
        frozen.signal(Signal::CONT);
        holder.stdin.take().unwrap().write_all(b"\n").await.unwrap();
        assert!(!within("the late write", holder.wait()).await.unwrap().success());
        assert_eq!(live.run("cat g").await, "mine\n");
        reader.until_it_fails().await;
        frozen.signal(Signal::TERM);
        assert!(!frozen.exit().await.success());
        live.stop().await;
        assert_clean(cluster, name).await;
    });
}

#[test]
fn a_bad_mount_point_is_refused_with_the_cure() {
    run_on_shared(async {
        let cluster = TestCluster::shared().await;
        let name = &new_fs(cluster).await;
        let mut dead = Mount::start(cluster, name, &[]).await;
        dead.signal(Signal::KILL);
        dead.exit().await;
        let places = [
            (cluster.dir().join("absent"), "mkdir"),
            (cluster.conf(), "not a directory"),
            (dead.dir.clone(), "fusermount3"),
        ];
        for (place, cure) in places {
            let (_, message) = cluster.refused(&["fs", "mount", name, place.to_str().unwrap()]).await;
            assert!(message.contains(cure), "{message}");
        }
    });
}

/// `SPIRULA_FS_TREE` names a tar file to use in place of the small tree. Its top must have a makefile.
#[tokio::test]
async fn a_source_tree_is_unpacked_committed_built_and_removed_while_an_osd_dies() {
    let cluster = TestCluster::start(&[]).await;
    let name = &new_fs(&cluster).await;
    let mount = Mount::start(&cluster, name, &[]).await;
    let unpack = r#"
        mkdir tree; cd tree
        if [[ -v SPIRULA_FS_TREE ]]; then tar xf "$SPIRULA_FS_TREE"; else
            tar cC "$SCRIPTS/../../.." docs services/fs tests/cluster/librados | tar x
            printf 'VPATH = tests/cluster/librados\nall: callbacks.o cluster.o main.o objects.o\n' >Makefile
        fi"#;
    mount.run(unpack).await;
    let in_tree = |step| format!("cd tree; export GIT_CONFIG_GLOBAL=/dev/null; {step}");
    let add = in_tree("git init -q; git add .");
    let midway = async {
        let started = "ls -d tree/.git/objects/?? 2>/dev/null || true";
        eventually("git has stored objects", async || mount.run(started).await.lines().count() > 5).await;
        cluster.kill("osd.2");
    };
    tokio::join!(mount.run(&add), midway);
    // Each has its own deadline, since together they can take minutes on a busy machine.
    for step in
        ["git -c user.name=test -c user.email=test@localhost commit -qm tree", "make -sj2", "git gc -q"]
    {
        mount.run(&in_tree(step)).await;
    }
    mount.stop().await;

    let mount = Mount::start(&cluster, name, &[]).await;
    mount
        .run("cd tree; git fsck --full --strict; git diff --exit-code HEAD; make -q; cd ..; rm -rf tree")
        .await;
    mount.stop().await;
    let report = cluster.json(&["fs", "check", name]).await;
    assert!(report["clean"] == true && report["files"] == 0 && report["orphans"] == 0, "{report}");
}
