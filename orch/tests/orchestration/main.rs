//! Specs, and the decisions of the provision loop.

mod plans;
mod specs;
