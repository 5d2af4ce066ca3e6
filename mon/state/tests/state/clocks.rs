//! Blocklist entries and stored answers keep their lifetimes when the wall clock jumps.

use std::time::Duration;

use serde_json::json;
use spirula_osdmap::{ClientId, Timestamp};

use crate::{Cluster, command_request};

const HOURS: [i64; 3] = [2, -2, 24 * 365];

fn cluster() -> Cluster {
    let mut cluster = Cluster::new(1, 1);
    cluster.jump(24);
    cluster
}

impl Cluster {
    fn jump(&mut self, hours: i64) {
        self.now.wall = Timestamp(self.now.wall.0.strict_add_signed(hours * 3_600_000_000_000));
    }

    fn fence(&mut self, client: u64, seconds: u32) {
        self.command("osd blocklist add", json!({"addr": client, "expire": seconds}));
    }

    fn is_fenced(&self, client: u64) -> bool {
        self.mon.map().blocklist.contains_key(&ClientId(client))
    }
}

#[test]
fn a_blocklist_entry_lasts_as_long_as_was_asked_however_the_clock_jumps() {
    for hours in HOURS {
        let mut cluster = cluster();
        cluster.fence(1, 100);
        cluster.jump(hours);
        cluster.fence(2, 100);
        cluster.pass(50);
        cluster.jump(-hours);
        cluster.pass(48);
        assert!(cluster.is_fenced(1) && cluster.is_fenced(2), "{hours} h");
        cluster.pass(3);
        assert!(!cluster.is_fenced(1) && !cluster.is_fenced(2), "{hours} h");
    }
}

#[test]
fn a_new_leader_with_another_clock_lengthens_an_entry_by_a_minute_at_most() {
    for hours in HOURS {
        let mut cluster = cluster();
        cluster.fence(1, 200);
        cluster.pass(100);
        cluster.mon.restart();
        cluster.jump(hours);
        cluster.pass(99);
        assert!(cluster.is_fenced(1), "{hours} h");
        cluster.pass(62);
        assert!(!cluster.is_fenced(1), "{hours} h");
    }
}

#[test]
fn a_retry_gets_its_first_answer_after_a_jump_and_many_other_commands() {
    let mut cluster = cluster();
    let command = json!({"prefix": "config-key cas", "key": "k", "expect": null, "val": "1"});
    let swap = command_request(&command);
    let others = |cluster: &mut Cluster| {
        (0..300).for_each(|_| drop(cluster.command("config-key set", json!({"key": "other", "val": "x"}))));
    };
    cluster.ask(swap.clone()).unwrap();
    cluster.mon.restart();
    cluster.jump(2);
    others(&mut cluster);
    cluster.ask(swap.clone()).unwrap();

    cluster.now.monotonic += Duration::from_secs(601);
    others(&mut cluster);
    assert!(cluster.ask(swap).is_err(), "answers are still dropped in the end");
}
