//! Reading specs, and planning rollouts.

mod plans;
mod specs;
