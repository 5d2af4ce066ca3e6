//! The methods that an OSD offers, and what the OSD gives a running one.

use std::collections::BTreeMap;

use bytes::Bytes;
use spirula_ops::wire::{Signature, Wire};
use spirula_ops::{Error, Op, Output};
use spirula_osdmap::{ClientId, Timestamp};

use crate::Object;

/// The OSD's side of a running method.
#[doc(hidden)]
pub trait Host {
    /// Applies an op to the request's object. It may suspend the method while other shards are read.
    fn apply(&mut self, op: Op) -> Result<Output, Error>;
    fn client(&self) -> ClientId;
    /// The primary's clock when the request began to run.
    fn now(&self) -> Timestamp;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Access {
    /// The OSD answers `ENOENT` for an absent object, without running the method.
    Read,
    Write,
}

type Body = dyn Fn(&mut Object, Bytes) -> Result<Bytes, Error> + Send + Sync;

#[doc(hidden)]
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
        let mut object = Object::new(host, self.access);
        let returned = (self.body)(&mut object, input);
        object.into_meter().finish(returned)
    }
}

/// The methods that an OSD offers. Start from [`Self::builtin`]: the default is empty, and lacks even `lock`.
#[derive(Default)]
pub struct Registry {
    classes: BTreeMap<String, BTreeMap<String, Method>>,
}

impl Registry {
    #[doc(hidden)]
    pub fn find(&self, class: &str, method: &str) -> Option<&Method> {
        self.classes.get(class)?.get(method)
    }

    /// The class and the name of every method.
    #[doc(hidden)]
    pub fn methods(&self) -> impl Iterator<Item = (&str, &str)> {
        self.classes
            .iter()
            .flat_map(|(class, methods)| methods.keys().map(move |method| (&class[..], &method[..])))
    }

    /// Adds a method that only reads. It is not run on an absent object: the caller gets `ENOENT`.
    ///
    /// # Panics
    /// If the name is taken.
    pub fn reader<In: Wire, Out: Wire>(
        &mut self,
        signature: Signature<In, Out>,
        body: impl Fn(&mut Object, In) -> Result<Out, Error> + Send + Sync + 'static,
    ) -> &mut Self {
        self.add(signature, Access::Read, body)
    }

    /// Adds a method that may read and write. If it fails, none of its writes take effect.
    ///
    /// # Panics
    /// If the name is taken.
    pub fn writer<In: Wire, Out: Wire>(
        &mut self,
        signature: Signature<In, Out>,
        body: impl Fn(&mut Object, In) -> Result<Out, Error> + Send + Sync + 'static,
    ) -> &mut Self {
        self.add(signature, Access::Write, body)
    }

    fn add<In: Wire, Out: Wire>(
        &mut self,
        Signature { class, method, .. }: Signature<In, Out>,
        access: Access,
        typed: impl Fn(&mut Object, In) -> Result<Out, Error> + Send + Sync + 'static,
    ) -> &mut Self {
        let body: Box<Body> = Box::new(move |object, input| Ok(typed(object, In::decode(input)?)?.encode()));
        let earlier =
            self.classes.entry(class.into()).or_default().insert(method.into(), Method { access, body });
        assert!(earlier.is_none(), "the method {class}.{method} is registered twice");
        self
    }
}
