//! What a later release stores or sends, with fields that this one does not know.

use std::collections::BTreeSet;

use rmpv::Value;
use serde_json::json;
use spirula_mon_state::{Proposal, Request, State};
use spirula_ops::mon::Mgr;
use spirula_osdmap::{Incremental, OsdMap, Release};

use crate::{Cluster, command_request};

/// A field by which to know each kind of record, since MessagePack writes records and tables alike.
const MARKS: &str = "base receipts oldest fsid nearfull up_thru buckets parent pg_num stripe_unit overwrites \
                     is_reached seq taken last_pool sections standbys instance by_name serial fences message";

/// Gives every record one more field, and notes the marks that it met.
fn extend(value: &mut Value, met: &mut BTreeSet<&'static str>) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| extend(item, met)),
        Value::Map(fields) => {
            // A command's answer is free-form JSON, which keeps whatever it is given.
            let typed = fields.iter_mut().filter(|(name, _)| name.as_str() != Some("data"));
            typed.for_each(|(_, field)| extend(field, met));
            let has = |mark: &&str| fields.iter().any(|(name, _)| name.as_str() == Some(mark));
            if let Some(mark) = MARKS.split(' ').find(has) {
                met.insert(mark);
                let later =
                    Value::Map(vec![(7.into(), Value::Array(vec![Value::Binary(vec![1]), Value::Nil]))]);
                fields.insert(0, ("from_a_later_release".into(), later));
            }
        }
        _ => {}
    }
}

#[test]
fn snapshots_proposals_and_maps_are_read_the_same_with_unknown_fields_in_every_record() {
    let mut cluster = Cluster::new(3, 3).with_pool(4);
    let before = cluster.mon.map().clone();
    cluster.command("osd pool mksnap", json!({"pool": "data", "snap": "one"}));
    let (map, step) = (cluster.mon.map().clone(), Incremental::between(&before, cluster.mon.map()));
    cluster.command("auth get-or-create", json!({"entity": "client.a"}));
    let mgr = Mgr { name: "x".into(), ..Mgr::default() };
    cluster.ask(Request::Mgr { mgr, release: Release::CURRENT, stopping: false }).unwrap();
    let state = cluster.mon.state().clone();
    cluster.submit(command_request(&json!({"prefix": "osd out", "ids": 0})));
    let proposal = cluster.mon.leader.round(&state, cluster.now).proposal.unwrap();

    let mut met = BTreeSet::new();
    let mut later = |bytes: Vec<u8>| {
        let (mut value, mut extended) = (rmpv::decode::read_value(&mut &bytes[..]).unwrap(), Vec::new());
        extend(&mut value, &mut met);
        rmpv::encode::write_value(&mut extended, &value).unwrap();
        extended
    };
    assert_eq!(OsdMap::decode(&later(map.encode())).unwrap(), *map);
    assert_eq!(Incremental::decode(&later(step.encode())).unwrap(), step);
    let stored = later(rmp_serde::to_vec_named(&state).unwrap());
    assert_eq!(rmp_serde::from_slice::<State>(&stored).unwrap(), state);
    let logged = later(rmp_serde::to_vec_named(&proposal).unwrap());
    assert_eq!(rmp_serde::from_slice::<Proposal>(&logged).unwrap(), proposal);
    assert_eq!(met, MARKS.split(' ').collect());
}
