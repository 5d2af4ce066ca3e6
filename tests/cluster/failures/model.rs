//! What an object should hold, and random changes to it.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use spirula_client::{Bytes, Errno, Op, Output, Pending, Reply};

use crate::fixture::noise;

/// An object that has grown past this is replaced or cut before it grows more.
const MAX_SIZE: usize = 400_000;
const HISTORY: usize = 12;

#[derive(Clone, Default)]
pub struct Contents {
    data: Vec<u8>,
    xattrs: BTreeMap<Bytes, Bytes>,
    omap: BTreeMap<Bytes, Bytes>,
    header: Bytes,
    /// The latest changes to the data, for the message of a failure.
    history: VecDeque<String>,
}

/// `None` while the object does not exist.
#[derive(Clone, Default)]
pub struct Model(Option<Contents>);

impl Model {
    /// Makes a change to the model, and returns the request that makes it to the object.
    pub fn change(&mut self, random: &mut Rng) -> Vec<Op> {
        if self.0.is_some() && random.u8(..20) == 0 {
            self.0 = None;
            return vec![Op::Remove];
        }
        let contents = self.0.get_or_insert_default();
        let changes = Vec::from_iter((0..random.usize(1..4)).map(|_| contents.change(random)));
        contents.history.push_back(Vec::from_iter(changes.iter().filter_map(outline)).join(" + "));
        if contents.history.len() > HISTORY {
            contents.history.pop_front();
        }
        [vec![Op::Create { exclusive: false }], changes].concat()
    }

    /// A request that reads everything.
    pub fn reading() -> [Op; 4] {
        let omap = Op::OmapGetValues { after: Bytes::new(), prefix: Bytes::new(), limit: 1024 };
        [Op::Read { offset: 0, length: 0 }, Op::GetXattrs, omap, Op::OmapGetHeader]
    }

    pub async fn check(self, name: &str, reading: Pending<spirula_client::Result<Reply>>) {
        let (expected, outputs) = match (self.0, reading.await) {
            (None, Err(error)) if error.errno == Errno::ENOENT => return,
            (None, Ok(_)) => panic!("{name} exists, but was removed"),
            (Some(expected), Ok(reply)) => (expected, reply.outputs),
            (_, Err(error)) => panic!("cannot read {name}: {error}"),
        };
        let [Output::Data(data), Output::Xattrs(xattrs), Output::Omap(omap), Output::Data(header)] =
            &outputs[..]
        else {
            panic!("{name}: the outputs do not match the ops");
        };
        assert_eq!(data.len(), expected.data.len(), "the size of {name}, after {:?}", expected.history);
        let wrong = data.iter().zip(&expected.data).position(|(read, written)| read != written);
        assert_eq!(wrong, None, "the first wrong byte of {name}, after {:?}", expected.history);
        assert_eq!(*xattrs, Vec::from_iter(expected.xattrs), "the xattrs of {name}");
        assert_eq!(omap.entries, Vec::from_iter(expected.omap), "the omap of {name}");
        assert_eq!(*header, expected.header, "the omap header of {name}");
    }
}

fn outline(op: &Op) -> Option<String> {
    match op {
        Op::WriteFull { data } => Some(format!("write_full {}", data.len())),
        Op::Write { offset, data } => Some(format!("write {} at {offset}", data.len())),
        Op::Append { data } => Some(format!("append {}", data.len())),
        Op::Truncate { size } => Some(format!("truncate {size}")),
        _ => None,
    }
}

impl Contents {
    fn change(&mut self, random: &mut Rng) -> Op {
        let length = if random.u8(..4) == 0 { random.usize(1..150_000) } else { random.usize(1..5000) };
        let data = noise(random.u64(..), length);
        let offset = random.usize(..self.data.len() + 20_000);
        let key = Bytes::from(format!("key{}", random.u8(..30)));
        let value = Bytes::from(random.u64(..).to_string());
        match if self.data.len() > MAX_SIZE { 0 } else { random.u8(..16) } {
            0 => {
                self.data = data.to_vec();
                Op::WriteFull { data }
            }
            1 => {
                self.data.resize(offset, 0);
                Op::Truncate { size: offset as u64 }
            }
            2..6 => {
                self.data.resize(self.data.len().max(offset + length), 0);
                self.data[offset..offset + length].copy_from_slice(&data);
                Op::Write { offset: offset as u64, data }
            }
            6..9 => {
                self.data.extend_from_slice(&data);
                Op::Append { data }
            }
            9 => {
                self.xattrs.insert(key.clone(), value.clone());
                Op::SetXattr { name: key, value }
            }
            10 => {
                self.header = value.clone();
                Op::OmapSetHeader { header: value }
            }
            11 => {
                self.omap.remove(&key);
                Op::OmapRemoveKeys { keys: vec![key] }
            }
            12 if random.u8(..4) == 0 => {
                (self.omap, self.header) = Default::default();
                Op::OmapClear
            }
            _ => {
                self.omap.insert(key.clone(), value.clone());
                Op::OmapSet { entries: vec![(key, value)] }
            }
        }
    }
}
