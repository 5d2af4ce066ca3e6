//! Reading specs, planning rollouts, and running OSDs in Docker.

mod plans;
mod real_docker;
mod specs;
