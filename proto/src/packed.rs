//! Rust values inside `bytes` fields: MessagePack with named fields, so that a later release can add some.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tonic::Status;

/// Deeper than any of our types, and shallow enough for any thread's stack.
const MAX_DEPTH: usize = 48;

pub fn pack(value: &impl Serialize) -> Bytes {
    rmp_serde::to_vec_named(value).expect("our types hold nothing that MessagePack lacks").into()
}

pub fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Status> {
    let mut reader = rmp_serde::Deserializer::from_read_ref(bytes);
    reader.set_max_depth(MAX_DEPTH);
    T::deserialize(&mut reader).map_err(|error| {
        Status::invalid_argument(format!("malformed {}: {error}", std::any::type_name::<T>()))
    })
}
