//! Random ops, with offsets and lengths that favour the edges of chunks and stripes.

use bytes::Bytes;
use fastrand::Rng;
use spirula_cls::{Raw, digest, numops, refcount};
use spirula_ops::{Comparison, Contents, Op, Operand, lock};

use crate::classes;

/// What a request that writes may read, since its output is logged and has a limit.
const SHORT_READ: u64 = 600;
const KEYS: [&str; 9] = ["", "a", "aa", "ab", "b", "b\0", "ba", "c", "\u{ff}"];
const XATTRS: [&str; 3] = ["x", "xx", "y"];

pub struct OpSource {
    pub rng: Rng,
    unit: u64,
    stripe: u64,
    /// Offsets stay below this. Within the first stripe, whole shards come and go as the size changes.
    reach: u64,
    /// A comparison with it has a chance of holding.
    last_write: (u64, Bytes),
}

impl OpSource {
    pub fn new(mut rng: Rng, k: u64, unit: u64) -> Self {
        let reach = k * unit * rng.u64(1..=3);
        Self { rng, unit, stripe: k * unit, reach, last_write: (0, Bytes::from_static(&[0])) }
    }

    pub fn data_write(&mut self) -> Op {
        match self.rng.u8(..17) {
            0..7 => {
                self.last_write = (self.offset(), self.data_or_none());
                Op::Write { offset: self.last_write.0, data: self.last_write.1.clone() }
            }
            7..9 => Op::WriteFull { data: self.data_or_none() },
            9..12 => Op::Append { data: self.data_or_none() },
            12 => {
                let length = 3 * self.length().div_ceil(3) + u64::from(self.rng.u8(..20) == 0);
                Op::WriteSame { offset: self.offset(), length, data: self.text(3) }
            }
            13 => Op::Zero { offset: self.offset(), length: self.length() * self.rng.u64(..8).min(1) },
            _ => Op::Truncate { size: self.offset() },
        }
    }

    /// An op that begins or ends a generation of the object.
    pub fn lifecycle(&mut self) -> Op {
        match self.rng.u8(..8) {
            0..2 => Op::Create { exclusive: self.rng.bool() },
            2..6 => Op::Remove,
            _ => {
                let mut contents = Contents { data: self.data_or_none(), ..Contents::default() };
                if self.rng.bool() {
                    contents.xattrs.push((self.xattr(), self.value()));
                    (contents.omap, contents.omap_header) = (self.entries(), self.value());
                }
                Op::Replace(Box::new(contents))
            }
        }
    }

    pub fn xattr_write(&mut self) -> Op {
        let name = self.xattr();
        if self.rng.u8(..4) == 0 {
            Op::RemoveXattr { name }
        } else {
            Op::SetXattr { name, value: self.value() }
        }
    }

    pub fn omap_write(&mut self) -> Op {
        match self.rng.u8(..12) {
            0..7 => Op::OmapSet { entries: self.entries() },
            7 => Op::OmapSetHeader { header: self.value() },
            8..10 => Op::OmapRemoveKeys { keys: self.keys() },
            10 => Op::OmapRemoveRange { start: self.key(), end: self.key() },
            _ => Op::OmapClear,
        }
    }

    pub fn call(&mut self) -> Op {
        let by_name = |class: &str, method: &str| Op::Call {
            class: class.into(),
            method: method.into(),
            input: Bytes::new(),
        };
        let (mark, name, cookie) = (Raw(self.text(2)), self.xattr(), self.xattr());
        match self.rng.u8(..20) {
            0..5 => classes::MIRROR.op(&mark),
            5 => classes::FAIL.op(&mark),
            6 => classes::PANIC.op(&mark),
            7..9 => digest::STORE.op(&()),
            9 => digest::SHA256.op(&()),
            10..13 => numops::ADD.op(&("count".into(), "1".into())),
            13 => by_name("hello", "turn_it_to_11"),
            14 => by_name("hello", "record_hello"),
            15 => by_name("hello", if self.rng.bool() { "replay" } else { "no_such_method" }),
            16 => lock::LOCK.op(&lock::Acquire {
                name,
                cookie,
                kind: lock::Kind::Exclusive,
                ..Default::default()
            }),
            17 => lock::UNLOCK.op(&lock::Release { name, cookie }),
            18 => refcount::GET.op(&refcount::Reference { tag: name, implicit: false }),
            _ => refcount::PUT.op(&refcount::Reference { tag: name, implicit: false }),
        }
    }

    pub fn read(&mut self, is_short: bool) -> Op {
        let (offset, length) = match self.rng.u8(..3) {
            _ if is_short => (self.offset(), self.length().min(SHORT_READ)),
            0 => (0, 0),
            _ => (self.offset(), self.length()),
        };
        let limit = if self.rng.bool() { 100 } else { self.rng.u32(1..4) };
        let after = if self.rng.bool() { Bytes::new() } else { self.key() };
        match self.rng.u8(..20) {
            0..7 => Op::Read { offset, length },
            7 => Op::SparseRead { offset, length },
            8..10 => Op::Stat,
            10 => Op::GetXattr { name: self.xattr() },
            11 => Op::GetXattrs,
            12 => Op::OmapGetKeys { after, limit },
            13..17 => Op::OmapGetValues { after, prefix: Bytes::new(), limit },
            17 => Op::OmapGetValues { after, prefix: self.key(), limit },
            18 => Op::OmapGetByKeys { keys: self.keys() },
            _ => Op::OmapGetHeader,
        }
    }

    /// A read that names its length, and half of the time lies within one chunk.
    pub fn plain_read(&mut self) -> Op {
        let offset = if self.rng.bool() { self.last_write.0 } else { self.offset() };
        let length =
            if self.rng.bool() { self.rng.u64(1..=self.unit - offset % self.unit) } else { self.length() };
        Op::Read { offset, length }
    }

    /// An op that fails about as often as not.
    pub fn guard(&mut self) -> Op {
        use Comparison::*;
        let comparison = self.pick(&[Equal, NotEqual, Greater, GreaterOrEqual, Less, LessOrEqual]);
        match self.rng.u8(..6) {
            0 => Op::AssertExists,
            1 => Op::CmpExt { offset: self.last_write.0, data: self.last_write.1.clone() },
            2 => Op::CmpExt { offset: self.offset(), data: vec![0; self.length() as usize].into() },
            3 => Op::CmpXattr { name: self.xattr(), comparison, operand: Operand::Bytes(self.value()) },
            4 => Op::CmpXattr {
                name: self.xattr(),
                comparison,
                operand: Operand::Number(self.rng.u64(..1000)),
            },
            _ => Op::OmapCmp { key: self.key(), comparison, value: self.value() },
        }
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    fn offset(&mut self) -> u64 {
        let anywhere = self.rng.u64(..self.reach);
        match self.rng.u8(..8) {
            0 => 0,
            1 => anywhere / self.stripe * self.stripe,
            2..4 => anywhere / self.unit * self.unit,
            4 => (anywhere / self.unit * self.unit).saturating_sub(1),
            _ => anywhere,
        }
    }

    fn length(&mut self) -> u64 {
        match self.rng.u8(..8) {
            0..2 => self.rng.u64(1..8),
            2..4 => self.rng.u64(1..=self.unit),
            4 => self.unit,
            5 => self.stripe,
            _ => self.rng.u64(1..=2 * self.stripe),
        }
    }

    fn data(&mut self) -> Bytes {
        let length = self.length() as usize;
        if self.rng.u8(..16) == 0 { vec![0; length].into() } else { self.text(length) }
    }

    fn data_or_none(&mut self) -> Bytes {
        if self.rng.u8(..12) == 0 { Bytes::new() } else { self.data() }
    }

    /// Letters, since a trace shows them as they are. A long text repeats with a period that fits no chunk.
    fn text(&mut self, length: usize) -> Bytes {
        let period: Vec<u8> = (0..length.min(251)).map(|_| self.rng.lowercase() as u8).collect();
        Bytes::from(period.repeat(length.div_ceil(251))).slice(..length)
    }

    fn value(&mut self) -> Bytes {
        match self.rng.u8(..8) {
            0 => Bytes::new(),
            1 => self.text(5),
            _ => self.rng.u32(..1000).to_string().into(),
        }
    }

    fn xattr(&mut self) -> Bytes {
        self.pick(&XATTRS).into()
    }

    fn key(&mut self) -> Bytes {
        self.pick(&KEYS).into()
    }

    fn keys(&mut self) -> Vec<Bytes> {
        (0..self.rng.u8(1..4)).map(|_| self.key()).collect()
    }

    fn entries(&mut self) -> Vec<(Bytes, Bytes)> {
        self.keys().into_iter().map(|key| (key, self.value())).collect()
    }
}
