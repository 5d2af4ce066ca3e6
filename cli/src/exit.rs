//! Turns a failure into a message and an exit code. As in Ceph, the code is the error number where there is one.

use std::io;
use std::process::ExitCode;

use spirula_ops::Errno;

/// What a shell reports for a program that SIGPIPE ended.
const BROKEN_PIPE: u8 = 141;

pub fn for_usage(usage: &clap::Error) -> ExitCode {
    let _ = usage.print();
    if usage.use_stderr() { for_errno(Errno::EINVAL) } else { ExitCode::SUCCESS }
}

pub fn for_error(error: &anyhow::Error) -> ExitCode {
    let closed = |cause: &io::Error| cause.kind() == io::ErrorKind::BrokenPipe;
    if error.chain().filter_map(|cause| cause.downcast_ref()).any(closed) {
        return ExitCode::from(BROKEN_PIPE);
    }
    note!("Error: {error:#}");
    error.chain().find_map(errno_of).map_or(ExitCode::FAILURE, for_errno)
}

fn errno_of(cause: &(dyn std::error::Error + 'static)) -> Option<Errno> {
    use spirula_config::Error::{BadArguments, BadName, BadValue, UnknownOption};
    if let Some(BadArguments(_) | BadName(_) | BadValue { .. } | UnknownOption { .. }) = cause.downcast_ref()
    {
        return Some(Errno::EINVAL);
    }
    let of_cluster = cause.downcast_ref::<spirula_ops::Error>().map(|error| error.errno);
    of_cluster.or_else(|| cause.downcast_ref().map(spirula_orch::Error::errno))
}

fn for_errno(errno: Errno) -> ExitCode {
    // Shells give their own meaning to codes from 126 up.
    u8::try_from(errno.0)
        .ok()
        .filter(|code| (1..126).contains(code))
        .map_or(ExitCode::FAILURE, ExitCode::from)
}
