//! The gRPC protocol, and the set-up of its channels and streams.
