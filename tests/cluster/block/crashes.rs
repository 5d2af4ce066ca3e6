//! Each command is killed at each of its steps. Running it again must finish it, and `rm` must leave nothing.

use std::io::{Seek, Write};
use std::task::Poll;

use futures::future::{join_all, poll_fn};
use spirula_client::{Cluster, Errno, Pool, Result};
use spirula_rbd::{Image, Images};

use super::{MIB, assert_nothing_is_left};
use crate::fixture::{Layout, TestCluster, own_pool, run_on_shared, unique};

const SECOND: u64 = 4 * MIB;
/// Trials mostly wait for a lock's holder to stay silent, so many run at once.
const AT_ONCE: usize = 16;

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

/// Kills the command after so many of its waits have ended. Returns whether it finished before that.
async fn trial(pool: &Pool, command: Command, mut waits: usize) -> bool {
    let (images, name) = (Images::new(pool.clone()), unique(&format!("{command:?}-{waits}")));
    command.prepare(&images, &name).await.unwrap();

    let victim = TestCluster::shared().await.connect().await;
    let doomed = Images::new(victim.pool_by_id(pool.id()).await.unwrap());
    let mut running = Box::pin(command.run(&doomed, &name));
    let outcome = poll_fn(|context| match running.as_mut().poll(context) {
        Poll::Pending if waits == 0 => Poll::Ready(None),
        polled => {
            waits = waits.saturating_sub(1);
            polled.map(Some)
        }
    })
    .await;
    victim.shutdown();
    drop(running);

    let has_finished = outcome.transpose().unwrap().is_some();
    if !has_finished {
        // A request that was on its way could otherwise land after the last check.
        pool.cluster().blocklist_add(victim.id(), None).await.unwrap();
        if let Err(error) = command.run(&images, &name).await {
            assert_eq!(Some(error.errno), command.already_done(), "{name}: {error}");
        }
    }
    command.check(&images, &name).await;
    has_finished
}

fn kill_at_every_step(command: Command) {
    run_on_shared(async {
        let config = TestCluster::shared().await.config();
        config.set("rbd_lock_timeout", "1").unwrap();
        let id = own_pool(Layout::Erasure(2, 1)).await.id();
        let pool = &Cluster::connect(&config).await.unwrap().pool_by_id(id).await.unwrap();
        let images = Images::new(pool.clone());
        images.create("base", 2 * SECOND, None).await.unwrap();
        let fill = async |image: &Image| {
            image.write(0, "b".into()).await?;
            image.write(SECOND, "b".into()).await?;
            image.create_snapshot("s").await
        };
        change(&images, "base", fill).await.unwrap();

        for first in (0..).step_by(AT_ONCE) {
            // Each has a waker of its own, or one's reply would count as a step of all.
            let trials: futures::stream::FuturesUnordered<_> =
                (first..first + AT_ONCE).map(|waits| trial(pool, command, waits)).collect();
            if futures::StreamExt::collect::<Vec<_>>(trials).await.contains(&true) {
                break;
            }
        }
        images.remove_snapshot("base", "s").await.unwrap();
        images.remove("base").await.unwrap();
        assert_nothing_is_left(pool).await;
    });
}

macro_rules! killed {
    ($($test:ident: $command:ident),+) => {$(
        #[test]
        fn $test() {
            kill_at_every_step(Command::$command);
        }
    )+};
}
killed!(import: Import, clone: Clone, snap_create: Snapshot, snap_rm: RemoveSnapshot);
killed!(shrink: Shrink, rollback: Rollback, flatten: Flatten, rm: Remove);

#[test]
fn of_racing_creations_exactly_one_wins() {
    run_on_shared(async {
        let images = Images::new(own_pool(Layout::Replicated).await);
        let outcomes = join_all((1..=8).map(|size| images.create("vm", size, None))).await;
        let winner = images.info("vm").await.unwrap().header.meta.size;
        for (size, outcome) in (1..).zip(outcomes) {
            assert_eq!(outcome.err().map(|error| error.errno), (size != winner).then_some(Errno::EEXIST));
        }
    });
}
