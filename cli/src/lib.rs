//! The spirula command.
