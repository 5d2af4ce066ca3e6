//! Each command is killed at each of its steps. Running it again must finish it, and `rm` must leave nothing.

use std::io::{Seek, Write};
use std::task::Poll;

use futures::StreamExt;
use futures::future::{join_all, poll_fn};
use futures::stream::FuturesUnordered;
use spirula_client::{ClientId, Cluster, Errno, Pool, Result};
use spirula_rbd::{Image, Images};

use super::{MIB, assert_nothing_is_left};
use crate::fixture::{Layout, TestCluster, own_pool, run_on_shared};

const SECOND: u64 = 4 * MIB;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Command {
    Import,
    Clone,
    Snapshot,
    RemoveSnapshot,
    Shrink,
    Rollback,
    Flatten,
    Remove,
}

async fn change(images: &Images, name: &str, work: impl AsyncFnOnce(&Image) -> Result<()>) -> Result<()> {
    let image = images.open(name, None).await?;
    let outcome = work(&image).await;
    image.close().await;
    outcome
}

/// The first byte of each of the two objects.
async fn bytes_of(images: &Images, name: &str, snapshot: Option<&str>) -> [u8; 2] {
    let image = images.open(name, snapshot).await.unwrap();
    let bytes = [image.read(0, 1).await.unwrap()[0], image.read(SECOND, 1).await.unwrap()[0]];
    image.close().await;
    bytes
}

impl Command {
    /// Where it needs an image, that is a clone of `base@s` which read "bb" at `@old` and reads "cb" now.
    async fn prepare(self, images: &Images, name: &str) -> Result<()> {
        if matches!(self, Self::Import | Self::Clone) {
            return Ok(());
        }
        Self::Clone.run(images, name).await?;
        change(images, name, async |image| {
            if self != Self::Remove {
                image.create_snapshot("old").await?;
            }
            image.write(0, "c".into()).await
        })
        .await
    }

    async fn run(self, images: &Images, name: &str) -> Result<()> {
        match self {
            Self::Import => {
                let mut file = tempfile::tempfile().unwrap();
                for offset in [SECOND, 0] {
                    file.seek(std::io::SeekFrom::Start(offset)).and_then(|_| file.write_all(b"b")).unwrap();
                }
                file.rewind().unwrap();
                images.import(name, file, None).await
            }
            Self::Clone => {
                images.clone_from(images, &images.find("base", Some("s")).await?, name, None).await
            }
            Self::Snapshot => change(images, name, async |image| image.create_snapshot("new").await).await,
            Self::RemoveSnapshot => images.remove_snapshot(name, "old").await,
            Self::Shrink => change(images, name, async |image| image.resize(1, true).await).await,
            Self::Rollback => change(images, name, async |image| image.rollback("old").await).await,
            Self::Flatten => change(images, name, async |image| image.flatten().await).await,
            Self::Remove => images.remove(name).await,
        }
    }

    /// What it says when the killed run got as far as to finish.
    fn already_done(self) -> Option<Errno> {
        match self {
            Self::Import | Self::Clone | Self::Snapshot => Some(Errno::EEXIST),
            Self::RemoveSnapshot | Self::Remove => Some(Errno::ENOENT),
            Self::Flatten => Some(Errno::EINVAL),
            Self::Shrink | Self::Rollback => None,
        }
    }

    async fn check(self, images: &Images, name: &str) {
        let expected = match self {
            Self::Remove => {
                return assert!(!images.list().await.unwrap().iter().any(|listed| listed == name));
            }
            Self::Import | Self::Clone | Self::Rollback => b"bb",
            Self::Snapshot | Self::RemoveSnapshot | Self::Flatten => b"cb",
            Self::Shrink => {
                change(images, name, async |image| image.resize(2 * SECOND, false).await).await.unwrap();
                b"c\0"
            }
        };
        assert_eq!(&bytes_of(images, name, None).await, expected, "{name}");
        let info = images.info(name).await.unwrap();
        assert_eq!(info.parent.is_none(), matches!(self, Self::Import | Self::Flatten), "{name}");
        let snapshots: &[_] = match self {
            Self::Import | Self::Clone | Self::RemoveSnapshot => &[],
            Self::Snapshot => &[("old", b"bb"), ("new", b"cb")],
            _ => &[("old", b"bb")],
        };
        assert_eq!(info.header.snapshots.len(), snapshots.len(), "{name}");
        for (snapshot, expected) in snapshots {
            assert_eq!(&bytes_of(images, name, Some(snapshot)).await, *expected, "{name}@{snapshot}");
            images.remove_snapshot(name, snapshot).await.unwrap();
        }
        images.remove(name).await.unwrap();
    }
}

/// What a killed command left.
struct Wreck {
    command: Command,
    name: String,
    victim: ClientId,
}

/// Runs the command on one image after another, and kills it one wait later each time, until it finishes.
async fn wrecks(pool: &Pool, command: Command) -> Vec<Wreck> {
    let (images, mut wrecks) = (Images::new(pool.clone()).unwrap(), Vec::new());
    loop {
        let name = format!("{command:?}-{}", wrecks.len());
        command.prepare(&images, &name).await.unwrap();
        let victim = TestCluster::shared().await.connect().await;
        let doomed = Images::new(victim.pool_by_id(pool.id()).await.unwrap()).unwrap();
        let (mut running, mut polls) = (Box::pin(command.run(&doomed, &name)), 0..wrecks.len());
        let outcome = poll_fn(|context| match running.as_mut().poll(context) {
            Poll::Pending if polls.next().is_none() => Poll::Ready(None),
            polled => polled.map(Some),
        })
        .await;
        victim.shutdown();
        drop(running);
        if outcome.transpose().unwrap().is_some() {
            command.check(&images, &name).await;
            assert!(wrecks.len() > 3, "{command:?} has more steps than that");
            return wrecks;
        }
        wrecks.push(Wreck { command, name, victim: victim.id() });
    }
}

async fn recover(pool: &Pool, Wreck { command, name, victim }: Wreck) {
    let images = Images::new(pool.clone()).unwrap();
    // A request that was on its way could otherwise land after the last check.
    pool.cluster().blocklist_add(victim, None).await.unwrap();
    if let Err(error) = command.run(&images, &name).await {
        assert_eq!(Some(error.errno), command.already_done(), "{name}: {error}");
    }
    command.check(&images, &name).await;
}

/// A new pool, through a client that soon breaks a silent holder's lock.
async fn impatient_pool() -> Pool {
    let config = TestCluster::shared().await.config();
    config.set("rbd_lock_timeout", "1").unwrap();
    let id = own_pool(Layout::Erasure(2, 1)).await.id();
    Cluster::connect(&config).await.unwrap().pool_by_id(id).await.unwrap()
}

fn kill_at_every_step(commands: [Command; 4]) {
    run_on_shared(async {
        let pool = &impatient_pool().await;
        let images = Images::new(pool.clone()).unwrap();
        images.create("base", 2 * SECOND, None).await.unwrap();
        let fill = async |image: &Image| {
            image.write(0, "b".into()).await?;
            image.write(SECOND, "b".into()).await?;
            image.create_snapshot("s").await
        };
        change(&images, "base", fill).await.unwrap();

        // Unlike `join_all`, this gives each a waker of its own, so one's reply is not a step of all.
        let killing: FuturesUnordered<_> =
            commands.into_iter().map(|command| wrecks(pool, command)).collect();
        // Recovering is mostly waiting for a silent holder, so all do it at once.
        join_all(killing.concat().await.into_iter().map(|wreck| recover(pool, wreck))).await;
        images.remove_snapshot("base", "s").await.unwrap();
        images.remove("base").await.unwrap();
        assert_nothing_is_left(pool).await;
    });
}

#[test]
fn a_killed_import_clone_flatten_or_removal_can_be_run_again() {
    kill_at_every_step([Command::Import, Command::Clone, Command::Flatten, Command::Remove]);
}

#[test]
fn a_killed_shrink_or_snapshot_command_can_be_run_again() {
    kill_at_every_step([Command::Shrink, Command::Snapshot, Command::RemoveSnapshot, Command::Rollback]);
}

/// Freezes a `snap create` after some waits, fences it, and lets it resume once another snapshot is taken.
async fn overtake_a_snapshot(pool: &Pool, waits: usize) {
    let (images, name) = (Images::new(pool.clone()).unwrap(), &format!("vm-{waits}"));
    images.create(name, 2 * SECOND, None).await.unwrap();
    change(&images, name, async |image| image.write(0, "a".into()).await).await.unwrap();
    let victim = TestCluster::shared().await.connect().await;
    let frozen =
        Images::new(victim.pool_by_id(pool.id()).await.unwrap()).unwrap().open(name, None).await.unwrap();
    let (mut running, mut polls) = (Box::pin(frozen.create_snapshot("late")), 0..waits);
    let outcome = poll_fn(|context| match running.as_mut().poll(context) {
        Poll::Pending if polls.next().is_none() => Poll::Ready(None),
        polled => polled.map(Some),
    })
    .await;
    pool.cluster().blocklist_add(victim.id(), None).await.unwrap();
    change(&images, name, async |image| image.create_snapshot("kept").await).await.unwrap();
    if outcome.is_none() {
        // It succeeds if its last request came before the fence.
        drop(running.await);
    }
    victim.shutdown();
    pool.cluster().refresh().await.unwrap();
    change(&images, name, async |image| image.write(0, "b".into()).await).await.unwrap();
    assert_eq!(&bytes_of(&images, name, Some("kept")).await, b"a\0", "{name}");
}

#[test]
fn a_fenced_snapshot_command_leaves_later_snapshots_alone() {
    run_on_shared(async {
        let pool = &impatient_pool().await;
        let all: FuturesUnordered<_> = (0..8).map(|waits| overtake_a_snapshot(pool, waits)).collect();
        all.collect::<()>().await;
    });
}

#[test]
fn of_racing_creations_exactly_one_wins() {
    run_on_shared(async {
        let images = Images::new(own_pool(Layout::Replicated).await).unwrap();
        let outcomes = join_all((1..=8).map(|size| images.create("vm", size, None))).await;
        let winner = images.info("vm").await.unwrap().header.meta.size;
        for (size, outcome) in (1..).zip(outcomes) {
            assert_eq!(outcome.err().map(|error| error.errno), (size != winner).then_some(Errno::EEXIST));
        }
    });
}
