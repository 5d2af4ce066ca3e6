//! Random histories of images, their snapshots and their clones, against plain vectors of bytes.
//!
//! Two clients keep every image open and take turns at random, so that each often has a stale view.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use futures::future::join_all;
use spirula_client::{Errno, Pool};
use spirula_rbd::{Image, Images, OBJECT_SIZE};

use super::{assert_nothing_is_left, setting};
use crate::fixture::{TestCluster, noise, run_on_shared};

const OBJECTS: u64 = 3;
/// All changes begin and end this close to an object's edge, so that they often meet.
const NEAR: u64 = 20_000;
const STEPS: usize = 150;

struct Modelled {
    handles: [Image; 2],
    /// The handle that made the last change.
    writer: usize,
    bytes: Vec<u8>,
    snapshots: BTreeMap<String, Vec<u8>>,
    parent: Option<(String, String)>,
}

struct World {
    rng: Rng,
    clients: [Images; 2],
    images: BTreeMap<String, Modelled>,
}

fn span(range: &Range<u64>) -> Range<usize> {
    range.start as usize..range.end as usize
}

fn spot(rng: &mut Rng) -> u64 {
    let edge = rng.u64(0..=OBJECTS) * OBJECT_SIZE;
    if rng.u8(0..3) == 0 { edge } else { (edge + rng.u64(0..2 * NEAR)).saturating_sub(NEAR) }
}

async fn compare(image: &Image, bytes: &[u8], what: &str) {
    let size = bytes.len() as u64;
    let (end, data) = image.allocation(0, size, usize::MAX).await.unwrap();
    assert_eq!(end, size);
    for edge in (0..=OBJECTS).map(|object| object * OBJECT_SIZE) {
        let range = edge.saturating_sub(NEAR).min(size)..(edge + 2 * NEAR).min(size);
        let read = image.read(range.start, range.end - range.start).await.unwrap();
        assert!(read == bytes[span(&range)], "{what} differs in {range:?}");
    }
    let ends = data.iter().map(|part| part.start).chain([size]);
    for (start, end) in [0].into_iter().chain(data.iter().map(|part| part.end)).zip(ends) {
        assert!(bytes[span(&(start..end))] == vec![0; (end - start) as usize], "{what} has data in a hole");
    }
}

impl World {
    async fn adopt(&mut self, name: String, bytes: Vec<u8>, parent: Option<(String, String)>) {
        let open = async |client: usize| self.clients[client].open(&name, None).await.unwrap();
        let handles = [open(0).await, open(1).await];
        self.images.insert(name, Modelled { handles, writer: 0, bytes, snapshots: BTreeMap::new(), parent });
    }

    async fn remove(&mut self, name: &str) {
        join_all(self.images.remove(name).unwrap().handles.map(Image::close)).await;
        self.clients[0].remove(name).await.unwrap();
    }

    async fn remove_snapshot(&mut self, name: &str, snapshot: &str) {
        let link = Some((name.to_owned(), snapshot.to_owned()));
        let outcome = self.clients[0].remove_snapshot(name, snapshot).await.map_err(|error| error.errno);
        if self.images.values().any(|image| image.parent == link) {
            return assert_eq!(outcome, Err(Errno::EBUSY));
        }
        outcome.unwrap();
        self.images.get_mut(name).unwrap().snapshots.remove(snapshot);
    }

    async fn step(&mut self, number: usize) {
        let rng = &mut self.rng;
        let count = self.images.len();
        // Newer images are likelier, since they are the clones.
        let (name, model) = self.images.iter_mut().nth(rng.usize(..count).max(rng.usize(..count))).unwrap();
        let (name, fresh) = (name.clone(), format!("n{number:03}"));
        model.writer ^= usize::from(rng.u8(0..8) == 0);
        let (image, size) = (&model.handles[model.writer], model.bytes.len() as u64);
        let snapshot = rng.choice(model.snapshots.keys().cloned().collect::<Vec<_>>());
        let (here, there) = (spot(rng).min(size), spot(rng).min(size));
        match (rng.u8(0..20), snapshot) {
            (0..3, _) => {
                let range = here.min(there)..if rng.bool() {
                    here.max(there)
                } else {
                    size.min(here.min(there) + 999)
                };
                println!("{number}: discard {range:?} of {name}");
                image.discard(range.start, range.end - range.start).await.unwrap();
                model.bytes[span(&range)].copy_from_slice(&vec![0; span(&range).len()]);
            }
            (3..6, _) => {
                let size = spot(rng).max(spot(rng));
                println!("{number}: resize {name} to {size}");
                image.resize(size, true).await.unwrap();
                model.bytes.truncate(size as usize);
                model.bytes.extend_from_slice(&vec![0; size as usize - model.bytes.len()]);
            }
            (6..9, _) if model.snapshots.len() < 3 => {
                println!("{number}: snapshot {name}@{fresh}");
                image.create_snapshot(&fresh).await.unwrap();
                model.snapshots.insert(fresh, model.bytes.clone());
            }
            (6..9, Some(snapshot)) => self.remove_snapshot(&name, &snapshot).await,
            (9..11, Some(snapshot)) => {
                println!("{number}: roll back to {name}@{snapshot}");
                image.rollback(&snapshot).await.unwrap();
                model.bytes = model.snapshots[&snapshot].clone();
            }
            (11..13, Some(snapshot)) if count < 8 => {
                println!("{number}: clone {name}@{snapshot} as {fresh}");
                let (client, bytes) = (&self.clients[0], model.snapshots[&snapshot].clone());
                let target = client.find(&name, Some(&snapshot)).await.unwrap();
                client.clone_from(client, &target, &fresh, None).await.unwrap();
                self.adopt(fresh, bytes, Some((name.clone(), snapshot))).await;
            }
            (13, _) if model.parent.is_some() => {
                println!("{number}: flatten {name}");
                image.flatten().await.unwrap();
                let (parent, snapshot) = model.parent.take().unwrap();
                self.remove_snapshot(&parent, &snapshot).await;
            }
            _ => {
                // Two at once, side by side, so that they race to copy up.
                let range = here..size.min(here + rng.u64(1..NEAR));
                let data = noise(rng.u64(..), span(&range).len());
                let half = data.len() / 2;
                println!("{number}: write {range:?} of {name}");
                let both = tokio::join!(
                    image.write(here, data.slice(..half)),
                    image.write(here + half as u64, data.slice(half..))
                );
                assert_eq!(both, (Ok(()), Ok(())));
                model.bytes[span(&range)].copy_from_slice(&data);
            }
        }
        let model = &self.images[&name];
        compare(&model.handles[self.rng.usize(..2)], &model.bytes, &name).await;
    }

    async fn compare_all(&self) {
        for (name, model) in &self.images {
            compare(&model.handles[1 - model.writer], &model.bytes, name).await;
            for (snapshot, bytes) in &model.snapshots {
                let image = self.clients[1].open(name, Some(snapshot)).await.unwrap();
                assert_eq!(image.size(), bytes.len() as u64);
                compare(&image, bytes, &format!("{name}@{snapshot}")).await;
            }
        }
    }
}

async fn play(cluster: &TestCluster, pool: &Pool, seed: u64) {
    println!("seed {seed}");
    let other = cluster.connect().await.pool_by_id(pool.id()).await.unwrap();
    let clients = [Images::new(pool.clone()).unwrap(), Images::new(other).unwrap()];
    let mut world = World { rng: Rng::with_seed(seed), clients, images: BTreeMap::new() };
    let size = OBJECTS * OBJECT_SIZE;
    world.clients[0].create("base", size, None).await.unwrap();
    world.adopt("base".into(), vec![0; size as usize], None).await;
    let base = world.images.get_mut("base").unwrap();
    for edge in (0..OBJECTS).map(|object| object * OBJECT_SIZE) {
        let (start, data) = (edge.saturating_sub(NEAR), noise(edge, 2 * NEAR as usize));
        base.bytes[span(&(start..start + 2 * NEAR))].copy_from_slice(&data);
        base.handles[0].write(start, data).await.unwrap();
    }
    for number in 1..=STEPS {
        world.step(number).await;
        if number % 50 == 0 {
            world.compare_all().await;
        }
    }
    // A clone's name sorts after its parent's.
    while let Some((name, model)) = world.images.last_key_value() {
        assert!(model.handles[0].read(0, model.bytes.len() as u64).await.unwrap() == model.bytes, "{name}");
        let name = name.clone();
        for snapshot in model.snapshots.keys().cloned().collect::<Vec<_>>() {
            world.remove_snapshot(&name, &snapshot).await;
        }
        world.remove(&name).await;
    }
    assert_nothing_is_left(pool).await;
}

/// `SPIRULA_TEST_SEED` picks another history.
#[test]
fn images_match_the_model() {
    let seed = std::env::var("SPIRULA_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    run_on_shared(async {
        let (cluster, pool, _) = setting().await;
        play(cluster, &pool, seed).await;
    });
}

#[test]
fn a_clone_that_shrank_and_grew_shows_zeros_while_its_snapshot_keeps_the_parents_data() {
    run_on_shared(async {
        let images = Images::new(setting().await.1).unwrap();
        let (size, data) = (2 * OBJECT_SIZE, noise(1, 3000));
        let (cut, second) = (1000, OBJECT_SIZE as usize);
        let mut whole = vec![0; size as usize];
        images.create("base", size, None).await.unwrap();
        let base = images.open("base", None).await.unwrap();
        for offset in [0, second] {
            base.write(offset as u64, data.clone()).await.unwrap();
            whole[offset..][..data.len()].copy_from_slice(&data);
        }
        base.create_snapshot("s").await.unwrap();
        let shrunk = [&whole[..cut], &vec![0; size as usize - cut]].concat();
        let origin = images.find("base", Some("s")).await.unwrap();
        for name in ["bare", "snapped"] {
            images.clone_from(&images, &origin, name, None).await.unwrap();
            let clone = images.open(name, None).await.unwrap();
            if name == "snapped" {
                clone.create_snapshot("before").await.unwrap();
            }
            clone.resize(cut as u64, true).await.unwrap();
            clone.resize(size, false).await.unwrap();
            compare(&clone, &shrunk, name).await;
            clone.flatten().await.unwrap();
            compare(&clone, &shrunk, name).await;
            clone.close().await;
        }
        images.remove_snapshot("base", "s").await.unwrap();
        compare(&images.open("snapped", Some("before")).await.unwrap(), &whole, "the snapshot").await;
    });
}
