//! Times `osd ok-to-stop --max 150` on 1,000 OSDs and 32,000 PGs, from the manager's `PgMap` to the answer's text.

#[path = "../tests/maintenance/cluster.rs"]
mod cluster;

use std::time::{Duration, Instant};

use spirula_commands::{MgrQuery, OsdOkToStop};
use spirula_osdmap::OsdId;
use spirula_osdmap::{Layout, Level};

use crate::cluster::Cluster;

fn main() {
    // Each zone has 200 OSDs. If a PG's shards are in different zones, the answer grows to `--max`. Otherwise only one
    // host's OSDs may stop.
    for (level, k, expected) in [(Level::Zone, 3, 150), (Level::Host, 4, 10)] {
        let layout = Layout::Erasure { k, m: 2, stripe_unit: Layout::DEFAULT_STRIPE_UNIT };
        let pg_map = Cluster::new(&["a", "b", "c", "d", "e"], 20, 10)
            .with_pool("data", layout, level, 32_000)
            .pg_map();
        let time = |seed: u32| {
            let (command, began) = (
                MgrQuery::OsdOkToStop(OsdOkToStop {
                    ids: vec![OsdId(seed)].into(),
                    max: 150.into(),
                    ..Default::default()
                }),
                Instant::now(),
            );
            let answer = pg_map.view(Duration::ZERO, Duration::MAX).answer(&command).unwrap();
            std::hint::black_box(answer.to_string());
            assert_eq!(answer["osds"].as_array().unwrap().len(), expected);
            began.elapsed()
        };
        let mut times = Vec::from_iter((0..1000).step_by(111).map(time));
        times.sort();
        let (median, slowest) = (times[times.len() / 2], times[times.len() - 1]);
        println!("{k}+2 over {level}s: {expected} OSDs may stop; median {median:.1?}, slowest {slowest:.1?}");
    }
}
