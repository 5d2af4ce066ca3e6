//! Random operations from two clients, in turn and at once, with deaths. `SPIRULA_FS_SEEDS` sets how many.

use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;
use spirula_fs::{Errno, FileSystem, Ino, Kind, Replace};

use crate::memory::Memory;
use crate::trials::action::like;
use crate::trials::{Action, Fate, Model, Mortal, assert_at_rest, join, observe, trial};

fn seeds(usual: u64) -> Range<u64> {
    0..std::env::var("SPIRULA_FS_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

#[tokio::test]
async fn two_clients_in_turn_match_the_model() {
    for seed in seeds(4) {
        let (pool, mut model, mut random) = (Memory::new(seed).await, Model::default(), Rng::with_seed(seed));
        let clients = [pool.mount().await, pool.mount().await];
        for _ in 0..100 {
            let (action, actor) = (model.random_action(&mut random), random.usize(..2));
            let outcome = action.perform(&clients[actor]).await.map_err(|error| error.errno);
            assert_eq!(outcome, model.apply(&action), "seed {seed}: {action:?}");
            assert_eq!(observe(&clients[1 - actor]).await, model.view(), "seed {seed}: {action:?}");
            clients[actor].upkeep().await.unwrap();
            clients[actor].purge().await.unwrap();
        }
        for client in clients {
            client.close().await.unwrap();
        }
        assert_at_rest(&pool.check().await, &format!("seed {seed}"));
    }
}

#[tokio::test]
async fn a_client_killed_at_every_step_leaves_the_tree_before_or_after() {
    let mut reached = BTreeSet::new();
    for seed in seeds(6) {
        let (mut pool, mut model, mut random) =
            (Memory::new(seed).await, Model::default(), Rng::with_seed(seed));
        for _ in 0..40 {
            let action = model.random_action(&mut random);
            let (mut outcomes, succeeds) = (Vec::new(), model.clone().apply(&action).is_ok());
            for writes in 0.. {
                let (pool, mut model, lives) = (pool.copy(), model.clone(), (writes, random.usize(..12)));
                let fate = trial(async || pool.connect(), &mut model, &action, lives, random.u64(..)).await;
                let name = format!("{action:?}").split('(').next().unwrap().to_owned();
                reached.extend(succeeds.then_some((name, fate)));
                outcomes.push((pool, model));
                if fate == Fate::Survived {
                    break;
                }
            }
            // The test goes on from one of the later outcomes, so further operations meet what recovery left.
            let latter = random.usize(outcomes.len() / 3..outcomes.len());
            (pool, model) = outcomes.swap_remove(latter);
        }
    }
    assert_eq!(reached.len(), 7 * 3, "each action should meet each fate: {reached:?}");
}

/// Renames that replace nothing, among directories that are known by number, so many aim at a cycle.
async fn shuffle(fs: &FileSystem, directories: &[Ino], mut random: Rng) {
    for _ in 0..60 {
        let mut place = || (*random.choice(directories).unwrap(), [random.u8(b'a'..=b'b')]);
        let (from, to) = (place(), place());
        let replace = if random.bool() { Replace::Refused } else { Replace::Exchange };
        if let Err(error) = fs.rename((from.0, &from.1), (to.0, &to.1), replace).await {
            assert!([Errno::ENOENT, Errno::EEXIST, Errno::EINVAL].contains(&error.errno), "{error}");
        }
    }
}

/// Runs both clients at once. The first dies on the way, and the second evicts it.
async fn race(pool: &Memory, seed: u64, work: impl AsyncFn(&FileSystem, Rng)) -> FileSystem {
    let (mortal, mut random) = (Mortal::new(pool.connect(), seed), Rng::with_seed(seed));
    let (victim, survivor) = (join(mortal.clone()).await, pool.mount().await);
    let (writes, first, second) = (random.usize(..200), random.fork(), random.fork());
    let doomed = async {
        mortal.live_for(writes, work(&victim, first)).await;
        survivor.evict(victim.id()).await.unwrap();
        mortal.haunt().await;
    };
    tokio::join!(doomed, work(&survivor, second));
    survivor.purge().await.unwrap();
    assert_at_rest(&pool.check().await, &format!("seed {seed}"));
    survivor
}

#[tokio::test]
async fn racing_renames_make_no_cycle_and_lose_no_file() {
    for seed in seeds(30) {
        let pool = Memory::new(seed).await;
        let (fs, mut directories) = (pool.mount().await, vec![Ino::ROOT]);
        for (number, kind) in
            [[Kind::Directory; 4].as_slice(), &[Kind::File; 2]].concat().into_iter().enumerate()
        {
            let (ino, _) = fs.make(directories[number / 2], &[b"ab"[number % 2]], like(kind)).await.unwrap();
            directories.extend((kind == Kind::Directory).then_some(ino));
        }
        fs.close().await.unwrap();
        let survivor = race(&pool, seed, async |fs, random| shuffle(fs, &directories, random).await).await;
        assert_eq!(observe(&survivor).await.len(), 6, "seed {seed}");
    }
}

#[tokio::test]
async fn racing_operations_of_every_kind_leave_it_clean() {
    for seed in seeds(20) {
        let (pool, model) = (Memory::new(seed).await, std::cell::RefCell::new(Model::default()));
        // The model only suggests paths here, since the order of the two clients is not known.
        let work = async |fs: &FileSystem, mut random: Rng| {
            for _ in 0..60 {
                let action = model.borrow().random_action(&mut random);
                // A write that races with another mount's truncation is not ordered with it.
                if matches!(action, Action::Truncate(..)) {
                    continue;
                }
                match action.perform(fs).await {
                    Ok(()) => _ = model.borrow_mut().apply(&action),
                    Err(error) => assert_ne!(error.errno, Errno::EIO, "seed {seed}: {error}"),
                }
                fs.purge().await.unwrap();
            }
        };
        race(&pool, seed, work).await;
    }
}
