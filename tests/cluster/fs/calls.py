"""Changes files through one directory and looks at them through another, which may be on another mount."""

import ctypes
import errno
import fcntl
import mmap
import os
import signal
import stat
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

MIB = 1 << 20
here, there = (Path(argument).absolute() for argument in sys.argv[1:])


def fails(call: Callable[[], object]) -> int | None:
    try:
        call()
    except OSError as error:
        return error.errno
    return None


def in_child(call: Callable[[], object]) -> int:
    """The errno that another process gets, or 0."""
    if (pid := os.fork()) == 0:
        os._exit(fails(call) or 0)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def close_to_open() -> None:
    for data in (b"first", os.urandom(9 * MIB + 1), b"third", b"again"):
        (here / "f").write_bytes(data)
        assert (there / "f").stat().st_size == len(data) and (there / "f").read_bytes() == data
    (here / "new").write_bytes(b"replaced")
    (here / "new").rename(here / "f")
    assert (there / "f").read_bytes() == b"replaced" and not (there / "new").exists()


def kinds_and_attributes() -> None:
    name = os.fsdecode(b"\xff\n")
    (here / name).symlink_to("anywhere")
    os.mkfifo(here / "fifo", 0o600)
    os.link(here / "fifo", here / "twin")
    os.utime(here / "fifo", ns=(-1, 1_700_000_000_123_456_789))
    seen = (there / "twin").stat()
    assert (seen.st_mode, seen.st_nlink) == (stat.S_IFIFO | 0o600, 2)
    assert (seen.st_atime_ns, seen.st_mtime_ns) == (-1, 1_700_000_000_123_456_789)
    assert os.readlink(there / name) == "anywhere" and name in os.listdir(there)
    os.setxattr(here, "user.colour", b"\0blue")
    assert os.listxattr(there) == ["user.colour"] and os.getxattr(there, "user.colour") == b"\0blue"
    assert os.statvfs(there).f_namemax == 255


def refusals() -> None:
    (here / "full" / "inside").mkdir(parents=True)
    assert fails((there / "full").rmdir) == errno.ENOTEMPTY
    assert fails((there / ("n" * 256)).touch) == errno.ENAMETOOLONG
    assert fails(lambda: os.open(there / "f", os.O_CREAT | os.O_EXCL)) == errno.EEXIST
    assert fails(lambda: os.truncate(there / "f", 1 << 60)) == errno.EFBIG


def exchange() -> None:
    at_cwd, rename_exchange = -100, 2
    paths = bytes(here / "f"), bytes(here / "full" / "inside")
    assert ctypes.CDLL(None).renameat2(at_cwd, paths[0], at_cwd, paths[1], rename_exchange) == 0
    assert (there / "f").is_dir() and (there / "full" / "inside").read_bytes() == b"replaced"


def mapped_and_sparse() -> None:
    with open(here / "mapped", "w+b") as file:
        file.truncate(1 << 40)
        with mmap.mmap(file.fileno(), 8192, offset=4 * MIB - 4096) as pages:
            pages[4094:4098] = b"span"
            pages.flush()
    with open(there / "mapped", "rb") as other:
        assert os.pread(other.fileno(), 6, 4 * MIB - 3) == b"\0span\0"
        assert os.fstat(other.fileno()).st_blocks * 512 < 5 * MIB


def removed_while_open() -> None:
    with open(here / "doomed", "w+b", buffering=0) as file:
        (there / "doomed").unlink()
        file.write(b"alive")
        os.fsync(file.fileno())
        assert os.pread(file.fileno(), 9, 0) == b"alive" and os.fstat(file.fileno()).st_nlink == 0


def appends() -> None:
    def log(side: Path, mark: str) -> None:
        with open(side / "log", "ab", buffering=0) as file:
            file.writelines(f"{mark}{number}\n".encode() for number in range(30))

    with ThreadPoolExecutor() as pool:
        list(pool.map(log, (here, there), "ab"))
    lines = (here / "log").read_text().split()
    assert sorted(lines) == sorted(f"{mark}{number}" for mark in "ab" for number in range(30))


def locks() -> None:
    def interrupt(*_: object) -> None:
        raise OSError(errno.EINTR, "the alarm rang")

    def wait_briefly(file: int) -> None:
        signal.signal(signal.SIGALRM, interrupt)
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        fcntl.flock(file, fcntl.LOCK_EX)

    (here / "locked").write_bytes(b"old")
    mine, theirs = os.open(here / "locked", os.O_RDWR), os.open(there / "locked", os.O_RDWR)
    assert os.pread(theirs, 3, 0) == b"old"
    fcntl.flock(mine, fcntl.LOCK_EX)
    fcntl.lockf(mine, fcntl.LOCK_EX, 10)
    assert fails(lambda: fcntl.flock(theirs, fcntl.LOCK_SH | fcntl.LOCK_NB)) == errno.EAGAIN
    assert in_child(lambda: fcntl.lockf(theirs, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, 9)) == errno.EAGAIN
    assert in_child(lambda: fcntl.lockf(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 10)) == 0
    assert in_child(lambda: wait_briefly(theirs)) == errno.EINTR
    os.write(mine, b"new")
    os.close(mine)
    fcntl.flock(theirs, fcntl.LOCK_EX)
    assert os.pread(theirs, 3, 0) == b"new"
    assert in_child(lambda: fcntl.lockf(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)) == 0


close_to_open()
kinds_and_attributes()
refusals()
exchange()
mapped_and_sparse()
removed_while_open()
appends()
locks()
