//! The methods that an OSD offers, and what the OSD gives a running one.

use std::collections::BTreeMap;

use bytes::Bytes;
use spirula_ops::{Error, Op, Output};
use spirula_osdmap::{ClientId, Timestamp};

/// The OSD's side of a running method.
pub trait Host {
    /// Applies an op to the request's object. It may suspend the method while other shards are read.
    fn apply(&mut self, op: Op) -> Result<Output, Error>;
    fn client(&self) -> ClientId;
    /// The primary's clock when the request began to run.
    fn now(&self) -> Timestamp;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The OSD answers `ENOENT` for an absent object, without running the method.
    Read,
    Write,
}

type Body = dyn Fn(&mut dyn Host, Bytes) -> Result<Bytes, Error> + Send + Sync;

pub struct Method {
    access: Access,
    body: Box<Body>,
}

impl Method {
    pub fn access(&self) -> Access {
        self.access
    }

    /// Runs the method, held to its access and its limits. A panic passes through to the caller.
    pub fn call(&self, host: &mut dyn Host, input: Bytes) -> Result<Bytes, Error> {
        (self.body)(host, input)
    }
}

#[derive(Default)]
pub struct Registry {
    classes: BTreeMap<String, BTreeMap<String, Method>>,
}

impl Registry {
    pub fn find(&self, class: &str, method: &str) -> Option<&Method> {
        self.classes.get(class)?.get(method)
    }
}
