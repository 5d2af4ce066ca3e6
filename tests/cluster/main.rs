//! Every test that runs real daemons, a module for each subject. They share one binary, and so one cluster.

#[macro_use]
mod fixture;

mod access;
mod behaviour;
mod block;
mod compose;
mod failures;
mod fairness;
mod formats;
mod fs;
mod launcher;
mod librados;
mod maintenance;
mod manual;
mod operator;
mod package;
mod s3;
mod space;
