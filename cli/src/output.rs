//! Writing to the terminal without `println!`, which panics when its reader has gone.

/// Writes a line to standard output, and returns the `io::Result`.
macro_rules! say {
    ($($line:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stdout(), $($line)*)
    }};
}

/// Writes a line to standard error, where a failure has nowhere left to be reported.
macro_rules! note {
    ($($line:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stderr(), $($line)*);
    }};
}
