//! Options, and the configuration file that sets them.
