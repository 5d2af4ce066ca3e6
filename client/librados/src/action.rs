//! An op, with the places in the program's memory where its results go.
//!
//! The synchronous, asynchronous and compound forms of a call all start from the same action.

use std::ffi::c_int;
use std::sync::Arc;

use libc::time_t;
use spirula_client::internal::Gathered;
use spirula_client::{Bytes, Comparison, Errno, Error, Op, Operand, Output, Result, Step, Timestamp};

use crate::guard::invalid;
use crate::pointers::{Buffer, Data, Handle, Len, Out, OutAllocation, Text};
use crate::rows::Rows;

/// Where an op's output goes.
enum Sink {
    Nowhere,
    /// The program's buffer, and where it wants the number of bytes.
    Buffer(Buffer, Out<usize>),
    /// Copies the output to the program's memory, and returns the count that the single-op form of the call returns.
    Other(Box<dyn FnOnce(Output) -> Result<usize> + Send>),
}

pub struct Action {
    pub step: Step,
    pub destination: Destination,
}

pub struct Destination {
    sink: Sink,
    result: Out<c_int>,
}

impl Destination {
    pub fn deliver(self, output: Result<Output>) -> Result<usize> {
        let outcome = output.and_then(|output| match (output, self.sink) {
            (Output::Failed(error), _) => Err(error),
            (_, Sink::Nowhere) => Ok(0),
            (output, Sink::Buffer(buffer, used)) => buffer.fill(&data(output)?).inspect(|len| used.set(*len)),
            (output, Sink::Other(sink)) => sink(output),
        });
        report(self.result, outcome)
    }

    /// Interleaves the shards' parts straight into the program's buffer.
    pub fn deliver_gathered(self, read: &Gathered) -> Result<usize> {
        let Sink::Buffer(buffer, used) = self.sink else { return report(self.result, Err(unexpected())) };
        report(self.result, buffer.fill_from(read.slices()).inspect(|len| used.set(*len)))
    }
}

fn report(result: Out<c_int>, outcome: Result<usize>) -> Result<usize> {
    result.set(outcome.as_ref().map_or_else(|error| -error.errno.0, |_| 0));
    outcome
}

impl From<Op> for Action {
    fn from(op: Op) -> Self {
        Self::new(op, Sink::Nowhere)
    }
}

impl Action {
    fn new(op: Op, sink: Sink) -> Self {
        Self { step: op.into(), destination: Destination { sink, result: Out::NOWHERE } }
    }

    fn with_sink(op: Op, sink: impl FnOnce(Output) -> Result<usize> + Send + 'static) -> Self {
        Self::new(op, Sink::Other(Box::new(sink)))
    }

    /// Makes the action also store this op's own error, or 0, in `result`.
    pub fn reporting_to(mut self, result: Out<c_int>) -> Self {
        self.destination.result = result;
        self
    }

    pub fn write(data: Data, len: Len, offset: u64) -> Result<Op> {
        Ok(Op::Write { offset, data: data.copy(len)? })
    }

    pub fn write_full(data: Data, len: Len) -> Result<Op> {
        Ok(Op::WriteFull { data: data.copy(len)? })
    }

    pub fn append(data: Data, len: Len) -> Result<Op> {
        Ok(Op::Append { data: data.copy(len)? })
    }

    pub fn write_same(data: Data, len: Len, length: usize, offset: u64) -> Result<Op> {
        Ok(Op::WriteSame { offset, length: length as u64, data: data.copy(len)? })
    }

    pub fn cmpext(data: Data, len: Len, offset: u64) -> Result<Op> {
        Ok(Op::CmpExt { offset, data: data.copy(len)? })
    }

    /// The store has no use for allocation hints, so a hint only creates the object, as it does in Ceph.
    pub fn alloc_hint() -> Result<Op> {
        Ok(Op::Create { exclusive: false })
    }

    pub fn set_xattr(name: Text, value: Data, len: Len) -> Result<Op> {
        Ok(Op::SetXattr { name: xattr(name)?, value: value.copy(len)? })
    }

    pub fn remove_xattr(name: Text) -> Result<Op> {
        Ok(Op::RemoveXattr { name: xattr(name)? })
    }

    pub fn cmp_xattr(name: Text, operator: u8, value: Data, len: Len) -> Result<Op> {
        let operand = Operand::Bytes(value.copy(len)?);
        Ok(Op::CmpXattr { name: xattr(name)?, comparison: comparison(operator)?, operand })
    }

    pub fn omap_cmp(key: Bytes, operator: u8, value: Data, len: Len) -> Result<Op> {
        Ok(Op::OmapCmp { key, comparison: comparison(operator)?, value: value.copy(len)? })
    }

    pub fn call(class: Text, method: Text, input: Data, len: Len) -> Result<Op> {
        Ok(Op::Call { class: class.str()?.into(), method: method.str()?.into(), input: input.copy(len)? })
    }

    pub fn read(buffer: Buffer, offset: u64, used: Out<usize>) -> Result<Self> {
        Ok(Self::filling(Op::Read { offset, length: buffer.capacity() as u64 }, buffer, used))
    }

    pub fn get_xattr(name: Text, buffer: Buffer) -> Result<Self> {
        Ok(Self::filling(Op::GetXattr { name: xattr(name)? }, buffer, Out::NOWHERE))
    }

    /// An op whose bytes go into the program's buffer.
    pub fn filling(op: Op, buffer: Buffer, used: Out<usize>) -> Self {
        used.set(0);
        Self::new(op, Sink::Buffer(buffer, used))
    }

    /// An op whose bytes go into a new buffer.
    pub fn allocating(op: Op, allocation: OutAllocation) -> Self {
        Self::with_sink(op, move |output| {
            allocation.store(data(output)?);
            Ok(0)
        })
    }

    pub fn stat(size: Out<u64>, mtime: Out<time_t>) -> Result<Self> {
        Ok(Self::with_sink(Op::Stat, move |output| {
            let Output::Stat(stat) = output else { return Err(unexpected()) };
            size.set(stat.size);
            mtime.set(seconds(stat.mtime));
            Ok(0)
        }))
    }

    /// The program gets an iterator only if the request succeeds.
    pub fn get_xattrs(iterator: Out<Handle<Rows>>) -> Result<Self> {
        let iterator = iterator.required()?;
        Ok(Self::with_sink(Op::GetXattrs, move |output| {
            let rows = Rows::default();
            rows.fill(entries(output)?.0);
            iterator.set(Handle::new(rows));
            Ok(0)
        }))
    }

    /// The program gets an iterator at once, even for an op that is refused. The reply fills it.
    pub fn listing(op: Result<Op>, iterator: Out<Handle<Rows>>, more: Out<u8>) -> Result<Self> {
        let rows = Arc::new(Rows::default());
        iterator.required()?.set(Handle::new(rows.clone()));
        Ok(Self::with_sink(op?, move |output| {
            let (entries, has_more) = entries(output)?;
            rows.fill(entries);
            more.set(has_more.into());
            Ok(0)
        }))
    }
}

pub fn seconds(time: Timestamp) -> time_t {
    (time.0 / 1_000_000_000) as time_t
}

pub fn unexpected() -> Error {
    Error::new(Errno::EIO, "the OSD's reply does not match the request")
}

fn xattr(name: Text) -> Result<Bytes> {
    name.bytes().map(Bytes::copy_from_slice)
}

fn comparison(operator: u8) -> Result<Comparison> {
    Ok(match operator {
        1 => Comparison::Equal,
        2 => Comparison::NotEqual,
        3 => Comparison::Greater,
        4 => Comparison::GreaterOrEqual,
        5 => Comparison::Less,
        6 => Comparison::LessOrEqual,
        _ => return Err(invalid(format!("{operator} is no LIBRADOS_CMPXATTR_OP"))),
    })
}

fn data(output: Output) -> Result<Bytes> {
    let Output::Data(data) = output else { return Err(unexpected()) };
    Ok(data)
}

fn entries(output: Output) -> Result<(Vec<(Bytes, Bytes)>, bool)> {
    match output {
        Output::Xattrs(entries) => Ok((entries, false)),
        Output::Omap(page) => Ok((page.entries, page.more)),
        _ => Err(unexpected()),
    }
}
