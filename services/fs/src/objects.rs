//! Typed requests on a file system's objects. Each is on its way before its future is first polled.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use spirula_client::wire::{Signature, Wire};
use spirula_client::{OmapPage, Op, Output};
use spirula_fs_class::inode::{RECORD_KEY, object_name};
use spirula_fs_class::journal;

use crate::errno::ESTALE;
use crate::{Backend, Errno, Error, IfFull, Ino, Inode, Result};

pub(crate) type Answer<T> = BoxFuture<'static, Result<T>>;

const PAGE: u32 = 512;

#[derive(Clone)]
pub(crate) struct Objects(pub Arc<dyn Backend>);

impl Objects {
    /// Gives the output of the last op.
    pub fn run(&self, object: &str, ops: Vec<Op>, if_full: IfFull) -> Answer<Output> {
        self.0.submit(object, ops, if_full).map(|outputs| outputs?.pop().ok_or_else(mismatch)).boxed()
    }

    pub fn call<In: Wire, Out: Wire + 'static>(
        &self,
        object: &str,
        method: Signature<In, Out>,
        input: &In,
        if_full: IfFull,
    ) -> Answer<Out> {
        self.run(object, vec![method.op(input)], if_full).map(|output| Out::decode(data(output?)?)).boxed()
    }

    pub fn journal<In: Wire, Out: Wire + 'static>(
        &self,
        method: Signature<In, Out>,
        input: &In,
    ) -> Answer<Out> {
        self.call(journal::OBJECT, method, input, IfFull::Try)
    }

    /// One omap value of an inode's object.
    pub fn value(&self, ino: Ino, key: Bytes) -> Answer<Option<Bytes>> {
        let answer = self.run(&object_name(ino, 0), vec![Op::OmapGetByKeys { keys: vec![key] }], IfFull::Try);
        answer.map(|output| Ok(omap(output?)?.entries.pop().map(|(_, value)| value))).boxed()
    }

    pub async fn inode(&self, ino: Ino) -> Result<Inode> {
        decode(self.value(ino, RECORD_KEY.into()).await?.unwrap_or_default())
    }

    pub async fn page(&self, object: &str, prefix: &'static str, after: Bytes) -> Result<OmapPage> {
        let op = Op::OmapGetValues { after, prefix: prefix.into(), limit: PAGE };
        omap(self.run(object, vec![op], IfFull::Try).await?)
    }

    pub async fn entries(&self, object: &str, prefix: &'static str) -> Result<Vec<(Bytes, Bytes)>> {
        let mut entries: Vec<(Bytes, Bytes)> = Vec::new();
        loop {
            let after = entries.last().map(|(key, _)| key.clone()).unwrap_or_default();
            let page = self.page(object, prefix, after).await?;
            entries.extend(page.entries);
            if !page.more {
                return Ok(entries);
            }
        }
    }

    /// Reads from one object of a file. It gives fewer bytes, or none, where the object ends early or is absent.
    pub fn read(&self, ino: Ino, index: u64, offset: u64, length: u64) -> Answer<Bytes> {
        let answer = self.run(&object_name(ino, index), vec![Op::Read { offset, length }], IfFull::Try);
        answer.map(|output| present(output)?.map_or(Ok(Bytes::new()), data)).boxed()
    }

    /// Applies an op that removes an object or some of its data. The object need not exist.
    pub fn take(&self, object: &str, op: Op) -> Answer<()> {
        self.run(object, vec![op], IfFull::Try).map(|output| present(output).map(drop)).boxed()
    }
}

fn mismatch() -> Error {
    Error::new(Errno::EIO, "the OSD's reply does not match the request")
}

/// What an op returned, which is nothing if it only writes.
pub(crate) fn returned(output: Output) -> Bytes {
    if let Output::Data(data) = output { data } else { Bytes::new() }
}

fn data(output: Output) -> Result<Bytes> {
    if let Output::Data(data) = output { Ok(data) } else { Err(mismatch()) }
}

fn omap(output: Output) -> Result<OmapPage> {
    if let Output::Omap(page) = output { Ok(page) } else { Err(mismatch()) }
}

pub(crate) fn decode<T: Wire>(stored: Bytes) -> Result<T> {
    let damaged =
        |error| Error::new(Errno::EIO, format!("a record is damaged ({error}); run `spirula fs check`"));
    T::decode(stored).map_err(damaged)
}

/// Treats `ENOENT` as a value.
pub(crate) fn present<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.errno == Errno::ENOENT => Ok(None),
        other => other.map(Some),
    }
}

pub(crate) fn removed() -> Error {
    Error::new(ESTALE, "the file has been removed")
}

/// Turns `ENOENT` into `ESTALE`, for a request by inode number. That makes the kernel look the path up again.
pub(crate) fn still_there<T>(outcome: Result<T>) -> Result<T> {
    present(outcome)?.ok_or_else(removed)
}
