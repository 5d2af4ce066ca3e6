//! The manager: statistics and health.
