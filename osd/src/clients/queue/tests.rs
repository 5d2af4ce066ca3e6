//! The queue, with clients that always have another request and a disk that serves them in order.

use spirula_osdmap::Timestamp;

use super::super::backlog::PERIOD;
use super::*;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const START: Duration = Duration::from_secs(100);

fn cost(bytes: u64) -> Cost {
    Cost { memory: bytes, work: bytes }
}

fn join_all<const N: usize>(queue: &mut Queue) -> [ClientIndex; N] {
    std::array::from_fn(|at| queue.join(ClientId(at as u64)))
}

/// As many as are admitted without waiting.
fn flood(queue: &mut Queue, index: ClientIndex, cost: Cost, now: Duration) -> Vec<Admitted> {
    let admitted = std::iter::from_fn(|| queue.offer(index, cost, now)).collect();
    queue.withdraw(index);
    admitted
}

fn finish(queue: &mut Queue, mut request: Admitted, now: Duration) {
    queue.answer(&mut request, now);
    assert!(queue.release(request, || now).is_none());
}

fn note_light_client(queue: &mut Queue, now: Duration) {
    (0..3).for_each(|_| queue.light.note(ClientId(99), true, now));
}

/// Runs clients, each with a size of request and a depth, for a minute. Returns the requests that each had answered.
fn run<const N: usize>(clients: [(u64, u64); N], mib_a_second: u64, light_share: f64) -> [u64; N] {
    let (mut queue, mut now, mut disk) = (Queue::new(30 * MIB), START, VecDeque::new());
    let indexes: [_; N] = join_all(&mut queue);
    let (mut answered, mut offered) = ([0; N], [0; N]);
    while now < START + Duration::from_secs(60) {
        queue.light.tick(light_share, now, Timestamp(0).plus(now));
        disk.extend(std::iter::from_fn(|| queue.next(now)));
        for (at, (bytes, depth)) in clients.into_iter().enumerate() {
            while queue.clients[at].waiting.is_none() && offered[at] < answered[at] + depth {
                offered[at] += 1;
                disk.extend(queue.offer(indexes[at], cost(bytes), now));
            }
        }
        now += Duration::from_micros(100);
        if let Some(request) = disk.pop_front() {
            now += Duration::from_secs_f64(request.cost.work as f64 / (mib_a_second * MIB) as f64);
            answered[request.index.0] += 1;
            finish(&mut queue, request, now);
        }
    }
    answered
}

#[test]
fn heavy_clients_get_about_equal_bytes_whatever_their_sizes_and_depths() {
    let clients = [(4 * MIB, 32), (4 * MIB, 4), (MIB, 100), (300 * KIB, 1000)];
    let answered = run(clients, 50, 0.2);
    let bytes = Vec::from_iter(answered.iter().zip(clients).map(|(count, (bytes, _))| count * bytes));
    assert!(bytes.iter().max().unwrap() * 4 < bytes.iter().min().unwrap() * 5, "{bytes:?}");
}

#[test]
fn a_light_client_keeps_a_tenth_of_its_rate_beside_a_flood_which_keeps_most_of_its_own() {
    let (heavy, light) = ((4 * MIB, 32), (12 * KIB, 1));
    for mib_a_second in [60, 500, 3000] {
        let ([heavy_alone], [light_alone]) =
            (run([heavy], mib_a_second, 0.2), run([light], mib_a_second, 0.2));
        assert_eq!(run([heavy], mib_a_second, 0.0), [heavy_alone], "a flood that is alone loses nothing");
        let [heavy, light] = run([heavy, light], mib_a_second, 0.2);
        assert!(light * 10 >= light_alone, "{light} of {light_alone} at {mib_a_second} MiB/s");
        assert!(heavy * 10 >= heavy_alone * 7, "{heavy} of {heavy_alone} at {mib_a_second} MiB/s");
    }
}

#[test]
fn the_backlog_is_short_only_while_light_clients_are_active_and_grows_with_the_rate() {
    let mut queue = Queue::new(4096 * MIB);
    let [heavy] = join_all(&mut queue);
    let fast = flood(&mut queue, heavy, cost(4 * MIB), START);
    assert_eq!(fast.len(), 512);
    fast.into_iter().take(500).for_each(|request| finish(&mut queue, request, START));
    // That was 4,000 MiB a second, and twelve requests are left.
    note_light_client(&mut queue, START + PERIOD);
    assert_eq!(flood(&mut queue, heavy, cost(4 * MIB), START + PERIOD).len(), 20 - 12);
}

#[test]
fn a_light_request_that_waits_takes_its_clients_reserve_as_soon_as_that_is_free() {
    let mut queue = Queue::new(8 * MIB);
    let [first, second, third, light] = join_all(&mut queue);
    let notify = Cost { memory: MIB, work: 0 };
    let _stuck = [first, second].map(|index| flood(&mut queue, index, notify, START));
    assert!(queue.offer(third, notify, START).is_none());
    let mut small = flood(&mut queue, light, cost(8 * KIB), START);
    assert!(queue.offer(light, cost(8 * KIB), START).is_none() && queue.next(START).is_none());
    assert_eq!(queue.release(small.pop().unwrap(), || START).unwrap().index, light);
}

#[test]
fn stuck_requests_leave_the_backlog_and_keep_their_memory() {
    let mut queue = Queue::new(30 * MIB);
    let [stuck, other] = join_all(&mut queue);
    note_light_client(&mut queue, START);
    let requests = flood(&mut queue, stuck, cost(4 * MIB), START);
    assert_eq!(requests.len(), 2);
    assert!(queue.offer(other, cost(4 * MIB), START).is_none());
    note_light_client(&mut queue, START + PERIOD);
    assert!(queue.next(START + PERIOD).is_none() && !queue.is_crowded());
    note_light_client(&mut queue, START + 2 * PERIOD);
    assert_eq!(queue.next(START + 2 * PERIOD).unwrap().index, other);
    assert_eq!(queue.memory, 12 * MIB);
    requests.into_iter().for_each(|request| finish(&mut queue, request, START + 2 * PERIOD));
    assert_eq!((queue.memory, queue.backlog.bytes()), (4 * MIB, 4 * MIB));
}

#[test]
fn a_flood_is_held_to_half_of_the_memory_and_two_leave_others_a_reserve() {
    let mut queue = Queue::new(8 * MIB);
    let [first, second, modest] = join_all(&mut queue);
    let floods = [(first, START), (second, START + 2 * PERIOD)];
    let floods = floods.map(|(index, now)| flood(&mut queue, index, cost(MIB), now));
    assert_eq!(floods.each_ref().map(Vec::len), [4, 4]);
    let now = START + 4 * PERIOD;
    assert_eq!(flood(&mut queue, modest, cost(8 * KIB), now).len(), 8);
    assert!(queue.offer(modest, cost(MIB), now).is_none() && queue.is_crowded());
    floods.into_iter().flatten().for_each(|request| finish(&mut queue, request, now));
    assert_eq!(queue.next(now).unwrap().index, modest);
}

#[test]
fn a_thousand_clients_add_little_more_than_their_last_reserves() {
    let mut queue = Queue::new(30 * MIB);
    queue.set_overhead(u64::MAX);
    for index in join_all::<1000>(&mut queue) {
        assert!(!flood(&mut queue, index, cost(12 * KIB), START).is_empty());
    }
    assert!(queue.memory <= 23 * MIB + 1000 * 12 * KIB);
}

#[test]
fn requests_larger_than_the_limit_go_one_at_a_time_and_hold_up_nobody() {
    let mut queue = Queue::new(8 * MIB);
    let [huge, other] = join_all(&mut queue);
    let _slow = queue.offer(huge, Cost::REFUSAL, START).unwrap();
    let first = queue.offer(huge, cost(u64::MAX), START).unwrap();
    assert!(queue.offer(huge, cost(u64::MAX), START).is_none() && queue.is_crowded());
    assert!(queue.offer(other, cost(MIB / 2), START).is_some());
    finish(&mut queue, first, START);
    assert_eq!(queue.next(START).unwrap().index, huge);
}
