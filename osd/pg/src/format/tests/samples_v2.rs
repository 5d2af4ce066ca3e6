//! Samples of what version 1 cannot hold. As in `samples.rs`, add samples, and leave the present ones as they are.

use std::sync::Arc;

use spirula_osdmap::Shard;

use super::samples::{self, CALL, Decode, Encoded, decode_message, decode_record, object, version};
use crate::format::{self, EncodedChanged, Format};
use crate::log::{Changed, ChangedPart, Entry};
use crate::message::{
    Call, ChangePage, Clear, Content, Info, Part, Push, PushEnd, Read, Returned, ToPrimary, ToReplica,
};
use crate::object_info::{Table, TableKind};
use crate::overlay::KeySpan;
use crate::version::{Generation, View};

/// A sample in one version.
pub struct Written {
    pub name: String,
    pub shown: String,
    pub bytes: Encoded,
    pub decode: Decode,
}

pub fn all() -> Vec<Written> {
    let entries =
        [("entry.unchanged", Changed::default()), ("entry.changed", changed())].map(|(name, changed)| {
            let entry = Entry { changed: Some(EncodedChanged::new(&changed)), ..samples::entry(300) };
            let bytes = (format::encode(Format::V2, &entry), Vec::new());
            Written {
                name: name.to_owned(),
                shown: format!("{entry:?}"),
                bytes,
                decode: decode_record::<Entry>,
            }
        });
    let messages = messages().into_iter().map(|(name, content)| {
        let message = samples::message(content);
        let (shown, bytes) = (format!("{message:?}"), message.encode(Format::V2));
        Written { name: format!("message.{name}"), shown, bytes, decode: decode_message }
    });
    entries.into_iter().chain(messages).collect()
}

fn span() -> KeySpan {
    KeySpan { start: "b".into(), end: Some("d".into()) }
}

fn changed() -> Changed {
    let keys = ChangedPart {
        subject: Some(TableKind::Omap),
        generation: Generation(version(22)),
        keys: vec!["a".into()],
        spans: vec![span(), KeySpan { start: "x".into(), end: None }],
        ..ChangedPart::default()
    };
    let blocks = ChangedPart::of_blocks(Generation(version(20)), vec![1..2, 7..9]);
    Changed { parts: vec![blocks, keys], stamps: vec![(Shard(2), version(28))] }
}

fn messages() -> Vec<(&'static str, Content)> {
    let (generation, subject) = (Generation(version(20)), Some(TableKind::Omap));
    let call = |call| ToReplica::Call { id: CALL, call }.into();
    let part = Part::Changes { subject, generation, span: span(), limit: 9 };
    let changes = vec![("b".into(), vec![version(24), version(26)])];
    let returned = Returned::Changes(ChangePage { changes, next: Some("c".into()) });
    let view = View { generation, until: version(24) };
    let push = Push {
        base: version(28),
        prunes: true,
        clears: vec![
            Clear { subject, generation, span: span(), from: version(26) },
            Clear { subject: None, generation, span: KeySpan::all(), from: version(22) },
        ],
        data: vec![(view, 16384, "old".into())],
        absent: vec![(Table { kind: TableKind::Omap, view }, vec!["c".into()])],
        end: PushEnd::Record(Arc::new(samples::object_info())),
        ..Push::new(object("a"))
    };
    vec![
        ("info.has_missing", ToPrimary::Info(Info { has_missing: true, ..Info::default() }).into()),
        ("read.changes", call(Call::Read(Read { object: object("a"), stamp: version(16), part }))),
        ("returned.changes", ToPrimary::Return { id: CALL, returned }.into()),
        ("push.patch", call(Call::Push(push))),
    ]
}
