use std::panic::catch_unwind;
use std::sync::Arc;

use fastrand::Rng;
use rustix::process::{Resource, Rlimit, setrlimit};
use spirula_ops::{Errno, Op};
use spirula_store::MemoryStore;

use super::lone::{LoneOsd, filling, request};
use super::*;

const MEMORY: u64 = 3 << 30;
/// The edges of varints, and of numbers of each width.
const AWKWARD: [&[u8]; 6] =
    [&[0], &[0x7f], &[0x80, 1], &[0xff; 4], &[0xff; 8], b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"];

fn mutate(random: &mut Rng, seeds: &[Vec<u8>]) -> Vec<u8> {
    let mut input = random.choice(seeds).unwrap().clone();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=input.len());
        let new = match random.u8(..6) {
            0 => vec![],
            1 => random.choice(AWKWARD).unwrap().to_vec(),
            2 => random.choice(seeds).unwrap().iter().skip(random.usize(..64)).take(16).copied().collect(),
            _ => vec![random.u8(..)],
        };
        let replaced = if random.u8(..4) == 0 { random.usize(..4) } else { new.len() };
        input.splice(at..input.len().min(at + replaced), new);
    }
    input
}

fn survives_mutations(name: &str, count: usize) {
    setrlimit(Resource::Data, Rlimit { current: Some(MEMORY), maximum: Some(MEMORY) }).unwrap();
    let Target { run, seeds, .. } = TARGETS.iter().find(|target| target.name == name).unwrap();
    let (seeds, mut random) = (seeds(), Rng::with_seed(1));
    seeds.iter().for_each(|seed| assert!(run(seed), "{} is refused", seed.escape_ascii()));
    let is_accepted = |input: &Vec<u8>| {
        catch_unwind(|| run(input)).unwrap_or_else(|_| panic!("at {}", input.escape_ascii()))
    };
    let accepted = (0..count).map(|_| mutate(&mut random, &seeds)).filter(is_accepted).count();
    assert!(accepted > count / 100 && accepted < count, "{accepted} of {count} were accepted");
}

#[test]
fn damaged_configuration_keyring_and_spec_files_are_read_or_refused() {
    survives_mutations("files", 5000);
}

#[test]
fn damaged_capabilities_are_read_or_refused() {
    survives_mutations("caps", 10_000);
}

#[test]
fn a_damaged_nbd_conversation_reaches_nothing_outside_its_export() {
    survives_mutations("nbd", 10_000);
}

#[test]
fn every_damaged_request_is_answered() {
    survives_mutations("requests", 3000);
}

#[test]
fn damaged_keys_and_records_are_served_around_or_stop_the_osd_with_an_error() {
    survives_mutations("stored", 1000);
}

#[test]
fn a_write_whose_version_would_not_rise_is_refused_and_not_acknowledged() {
    let store = Arc::new(MemoryStore::new());
    LoneOsd::boot(store.clone(), 5).unwrap().submit(request(1, 0, filling())).unwrap();
    // The log now ends in a later epoch than the map's, as it would if that epoch were damaged.
    let mut osd = LoneOsd::boot(store, 2).unwrap();
    osd.submit(request(2, 0, [Op::Remove])).unwrap();
    osd.submit(request(3, 0, [Op::Stat])).unwrap();
    let errnos = Vec::from_iter(osd.replies.iter().map(|reply| Some(reply.error.as_ref()?.errno)));
    assert_eq!(errnos, [Some(Errno::EIO), None]);
}

#[test]
fn a_shard_whose_pg_seems_to_have_started_in_the_future_is_salvaged_only_once() {
    // The shard's row in version 1, with `pg_started` at 12. The map is at epoch 2.
    let input = [&[0x16, 3][..], &[3, 12, 0, 0, 1, 12, 2], &[0; 11]].concat();
    assert!(stored::run(&input));
}
