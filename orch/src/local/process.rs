//! A daemon's process: starting it detached, and finding it again without trusting a bare pid.

use std::fs;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal};
use spirula_config::{Name, Role};

use super::folder::{Folder, replace_file};
use crate::error::{At, Error};
use crate::names::IDENTITY;

/// glibc copies with `rep movsb`, which on AMD's Zen 3 is several times slower between neighbouring buffers.
/// RocksDB makes such a copy of every block that it reads, and that took a sixth of the time of large reads.
const GLIBC_TUNABLES: &str = "glibc.cpu.x86_rep_movsb_threshold=0x7fffffff";
/// mimalloc keeps freed memory for a second. Under floods of large writes that is some 20 MiB of an OSD's target.
const MIMALLOC_PURGE_DELAY: &str = "20";

/// The most bytes of a failed daemon's log that an error quotes.
const QUOTED_BYTES: u64 = 2000;

/// One run of a program. A pid is used again, but never with the same start time in the same boot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Process {
    pub pid: u32,
    /// The pid, the start time and the boot's id, as the daemon's `.birth` file in `run` holds them.
    birth: String,
}

impl Process {
    /// Returns `None` once the process holds no file or port, even if its parent has yet to reap it.
    fn with_pid(pid: u32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        let (state, threads, started) = (*fields.first()?, *fields.get(17)?, *fields.get(19)?);
        if matches!(state, "Z" | "X") && matches!(threads, "0" | "1") {
            return None;
        }
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Some(Self { pid, birth: format!("{pid} {started} {}\n", boot.trim()) })
    }

    /// The process that the launcher last started under this name, if it still exists.
    pub fn find(folder: &Folder, name: &Name) -> Option<Self> {
        let birth = fs::read_to_string(folder.run_file(name, "birth")).ok()?;
        Self::with_pid(birth.split(' ').next()?.parse().ok()?).filter(|process| process.birth == birth)
    }

    pub fn exists(&self) -> bool {
        Self::with_pid(self.pid).as_ref() == Some(self)
    }

    /// Whether it was killed, and has yet to let go of its files.
    pub fn is_dying(&self) -> bool {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let killed =
            |mask: &str| u64::from_str_radix(mask, 16).is_ok_and(|mask| mask >> (libc::SIGKILL - 1) & 1 == 1);
        status.lines().filter_map(|line| line.split_once(":\t")).any(|(field, value)| match field {
            "State" => value.starts_with('Z'),
            "SigPnd" | "ShdPnd" => killed(value),
            _ => false,
        })
    }

    /// Does nothing if the process has ended.
    pub fn signal(&self, signal: Signal) -> io::Result<()> {
        let pid = i32::try_from(self.pid).ok().and_then(Pid::from_raw).filter(|_| self.exists());
        match pid.map(|pid| rustix::process::kill_process(pid, signal)) {
            None | Some(Ok(()) | Err(rustix::io::Errno::SRCH)) => Ok(()),
            Some(Err(errno)) => Err(errno.into()),
        }
    }
}

pub fn program(binaries: &Path, role: Role) -> Result<PathBuf, Error> {
    match std::env::var_os("SPIRULA_OSD_PROGRAM") {
        // The variable names a build of the OSD that has classes of its own.
        Some(custom) if role == Role::Osd => std::path::absolute(&custom).at(custom.as_ref()),
        _ => Ok(binaries.join(format!("spirula-{role}"))),
    }
}

/// A daemon that we have just started. We know where its part of the log begins, so we can say why it exited.
#[derive(Debug)]
pub struct Launch {
    pub name: Name,
    process: Option<Process>,
    log: PathBuf,
    log_start: u64,
}

impl Launch {
    pub fn start(binaries: &Path, folder: &Folder, name: &Name) -> Result<Self, Error> {
        let log = folder.log_file(name);
        let output = fs::File::options().create(true).append(true).open(&log).at(&log)?;
        let log_start = output.metadata().at(&log)?.len();
        let program = program(binaries, name.role)?;
        let mut command = Command::new(&program);
        for (variable, value) in
            [("GLIBC_TUNABLES", GLIBC_TUNABLES), ("MIMALLOC_PURGE_DELAY", MIMALLOC_PURGE_DELAY)]
        {
            command.env(variable, std::env::var_os(variable).unwrap_or_else(|| value.into()));
        }
        command.arg("-c").arg(folder.conf()).arg(format!("--id={}", name.id)).current_dir(folder.path());
        command.stdin(Stdio::null()).stdout(output.try_clone().at(&log)?).stderr(output);
        for option in IDENTITY {
            command.env_remove(format!("SPIRULA_{}", option.to_uppercase()));
        }
        detach(&mut command);
        let mut child = command.spawn().map_err(|cause| Error::NoProgram { program, cause })?;

        let process = Process::with_pid(child.id());
        let birth = process.as_ref().map_or("", |process| &process.birth);
        let recorded = replace_file(&folder.run_file(name, "birth"), birth)
            .and_then(|()| replace_file(&folder.run_file(name, "pid"), &format!("{}\n", child.id())));
        if recorded.is_err() {
            // Without those files, no later command could find the daemon to stop it.
            let _ = child.kill();
        }
        // A caller that outlives its daemons, as a test does, would otherwise gather zombies.
        std::thread::spawn(move || child.wait());
        recorded.map(|()| Self { name: name.clone(), process, log, log_start })
    }

    /// An error with the daemon's own message, if it has ended.
    pub fn check(&self) -> Result<(), Error> {
        if self.process.as_ref().is_some_and(Process::exists) {
            return Ok(());
        }
        let message = self.exit_message().ok().filter(|words| !words.is_empty());
        Err(Error::Exited {
            name: self.name.clone(),
            message: message.unwrap_or_else(|| "it logged nothing".to_owned()),
            log: self.log.clone(),
        })
    }

    fn exit_message(&self) -> io::Result<String> {
        let mut log = fs::File::open(&self.log)?;
        log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(QUOTED_BYTES).max(self.log_start)))?;
        let mut bytes = Vec::new();
        log.take(QUOTED_BYTES).read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        // A daemon that exits with an error prints its program's name, and then the reason.
        let program = format!("spirula-{}: ", self.name.role);
        Ok(text.rsplit_once(&program).map_or(&*text, |(_, error)| error).trim().to_owned())
    }
}

/// Gives the daemon its own session and none of our descriptors, so that it outlives our terminal and
/// holds open no pipe or lock of our caller's.
#[allow(unsafe_code)]
fn detach(command: &mut Command) {
    let in_child = || {
        rustix::process::setsid()?;
        // SAFETY: it takes plain numbers and only sets close-on-exec. Kernels before 5.11 refuse it, harmlessly.
        unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, libc::CLOSE_RANGE_CLOEXEC) };
        Ok(())
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(in_child) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_pid_is_not_taken_for_the_daemon() {
        let dir = tempfile::tempdir().unwrap();
        let (folder, name) = (Folder::new(dir.path()).unwrap(), "osd.0".parse().unwrap());
        fs::create_dir(dir.path().join("run")).unwrap();
        let us = Process::with_pid(std::process::id()).unwrap();

        fs::write(folder.run_file(&name, "birth"), &us.birth).unwrap();
        assert_eq!(Process::find(&folder, &name), Some(us.clone()));

        fs::write(folder.run_file(&name, "birth"), us.birth.replacen(' ', " 1", 1)).unwrap();
        assert_eq!(Process::find(&folder, &name), None);
    }
}
