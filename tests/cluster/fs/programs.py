"""Runs one scenario of programs that share files through two directories, which may be on two mounts."""

import errno
import fcntl
import mmap
import os
import sqlite3
import stat
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

MIB = 1 << 20
RWF_NOAPPEND = 0x20
NOBODY = 65534
# Version 2 of the xattr, with CAP_NET_RAW permitted and effective.
CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
here, there = (Path(argument).absolute() for argument in sys.argv[1:3])


def until(holds):
    while not holds():
        time.sleep(0.02)


def python(program, *arguments, **options):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options)


def follower():
    for name, mode in (("written", "r+b"), ("appended", "ab")):
        start, record, records = 4 * MIB - 1000, b"x" * (256 << 10), 36
        (here / name).write_bytes(b"x" * start)
        command = ["tail", "-c", f"+{start + 1}", "-f", "-s", "0.005", there / name]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as tail, ThreadPoolExecutor() as pool:
            try:
                seen = pool.submit(tail.stdout.read, records * len(record))
                with open(here / name, mode, buffering=0) as log:
                    log.seek(start)
                    log.writelines(record for _ in range(records))
                assert (zeros := seen.result().count(0)) == 0, f"{name}: {zeros} zeros"
            finally:
                tail.kill()


def read_during_appends():
    """The reader is on the writer's mount. Each append drops the last page, which it then reads again."""
    (here / "busy").write_bytes(b"x")
    writer = python("import sys; open(sys.argv[1], 'ab', 0).writelines([b'x' * 10] * 100)", here / "busy")
    file, zeros = os.open(here / "busy", os.O_RDONLY), 0
    while writer.poll() is None:
        zeros += os.pread(file, 4096, 0).count(0)
        time.sleep(0.002)
    assert (writer.returncode, zeros) == (0, 0), f"{zeros} zeros"
    assert os.pread(file, 4096, 0) == b"x" * 1001
    os.close(file)


def mapped_then_written():
    (here / "handed").write_bytes(b"....")
    mine, theirs = (os.open(side / "handed", os.O_RDWR) for side in (here, there))
    with mmap.mmap(mine, 4) as pages:
        fcntl.lockf(mine, fcntl.LOCK_EX)
        pages[0:1] = b"A"
        fcntl.lockf(mine, fcntl.LOCK_UN)
        fcntl.lockf(theirs, fcntl.LOCK_EX)
        assert os.pread(theirs, 4, 0) == b"A..."
        os.pwrite(theirs, b"B", 1)
        fcntl.lockf(theirs, fcntl.LOCK_UN)
        pages.flush()
    os.close(mine)
    os.close(theirs)
    assert (there / "handed").read_bytes() == b"AB.."


def mapped_neighbours():
    """Each side holds a lock on its own counter of one page at the same time."""
    (here / "page").write_bytes(bytes(4096))
    files = [os.open(side / "page", os.O_RDWR) for side in (here, there)]
    maps = [mmap.mmap(file, 4096) for file in files]
    for _ in range(3):
        for index, file in enumerate(files):
            fcntl.lockf(file, fcntl.LOCK_EX, 1, index)
        for index, pages in enumerate(maps):
            pages[index] += 1
        # A mapped byte that returns to its first value is a change too, once another value has been stored.
        maps[0][0] -= 1
        maps[0].flush()
        maps[0][0] += 1
        for index, file in enumerate(files):
            fcntl.lockf(file, fcntl.LOCK_UN, 1, index)
    for pages, file in zip(maps, files, strict=True):
        pages.close()
        os.close(file)
    assert (here / "page").read_bytes()[:3] == b"\3\3\0"


INSERT = """
import sqlite3, sys
database, left = sqlite3.connect(sys.argv[1], timeout=120, isolation_level=None), 5
while left:
    try:
        database.execute("INSERT INTO rows VALUES (?)", (sys.argv[2] * 1500,))
        left -= 1
    except sqlite3.OperationalError as error:
        assert "locking protocol" in str(error), error
database.close()
"""


def rows(path):
    database = sqlite3.connect(path)
    assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    (count,) = database.execute("SELECT count(*) FROM rows").fetchone()
    database.close()
    return count


def sqlite_with_a_rollback_journal():
    sqlite3.connect(here / "rollback.db").execute("CREATE TABLE rows (text)").connection.close()
    writers = [python(INSERT, side / "rollback.db", mark) for side, mark in ((here, "a"), (there, "b"))]
    assert [writer.wait() for writer in writers] == [0, 0]
    assert rows(here / "rollback.db") == rows(there / "rollback.db") == 10


PROBE = """
import fcntl, os, sys
try:
    fcntl.lockf(os.open(sys.argv[1], os.O_RDWR), fcntl.LOCK_SH | fcntl.LOCK_NB, 1, int(sys.argv[2]))
except BlockingIOError:
    sys.exit(11)
"""


def sqlite_with_a_write_ahead_log():
    first = sqlite3.connect(here / "wal.db", isolation_level=None)
    first.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF; CREATE TABLE rows (text)")
    assert python(INSERT, here / "wal.db", "a").wait() == 0
    # Every connection holds a shared lock on this byte. SQLite asks for 10 s before it reports a refusal.
    assert python(PROBE, here / "wal.db-shm", 128).wait() == 0
    assert python(PROBE, there / "wal.db-shm", 128).wait() == errno.EAGAIN
    # This keeps the first connection from removing the log when it closes, as a waiting connection does.
    waiting = os.open(there / "wal.db", os.O_RDONLY)
    fcntl.lockf(waiting, fcntl.LOCK_SH, 510, 0x40000002)
    late = python(INSERT, there / "wal.db", "b")
    for _ in range(10):
        first.execute("INSERT INTO rows VALUES ('c')")
    first.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    first.execute("INSERT INTO rows VALUES ('d')")
    first.close()
    assert late.wait() == 0
    os.close(waiting)
    assert rows(here / "wal.db") == rows(there / "wal.db") == 21


def index_closed_by_many():
    """More processes than a mount has threads close an index, while a lock on it waits for page writes."""
    (here / "many.db-shm").touch()
    (start, started), closers = os.pipe(), []
    for _ in range(24):
        ready, is_ready = os.pipe()
        if (closer := os.fork()) == 0:
            file = os.open(here / "many.db-shm", os.O_RDWR)
            fcntl.lockf(file, fcntl.LOCK_SH)
            fcntl.lockf(file, fcntl.LOCK_UN)
            os.write(is_ready, b".")
            os.read(start, 1)
            os.close(file)
            os._exit(0)
        os.close(is_ready)
        assert os.read(ready, 1) == b"."
        closers.append(closer)
    database, size = os.open(here / "many.db", os.O_RDWR | os.O_CREAT), 16 * MIB
    os.ftruncate(database, size)
    index, probe = (os.open(side / "many.db-shm", os.O_RDWR) for side in (here, there))
    with mmap.mmap(database, size) as pages, ThreadPoolExecutor() as pool:
        pages.write(b"x" * size)
        locked = pool.submit(fcntl.lockf, index, fcntl.LOCK_SH)
        query = struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0)
        until(lambda: struct.unpack_from("h", fcntl.fcntl(probe, fcntl.F_GETLK, query))[0] != fcntl.F_UNLCK)
        os.write(started, bytes(len(closers)))
        locked.result()
    assert [os.waitpid(closer, 0)[1] for closer in closers] == [0] * len(closers)
    for file in (database, index, probe):
        os.close(file)
    assert (there / "many.db").read_bytes() == b"x" * size


def waits_in_fcntl(thread):
    return "request_wait_answer" in Path(f"/proc/self/task/{thread.native_id}/wchan").read_text()


HOLD = """
import fcntl, os, sys
fcntl.lockf(os.open(sys.argv[1], os.O_RDWR), fcntl.LOCK_EX)
print(flush=True)
sys.stdin.read()
"""


def lock_while_closing(path, file, closed):
    """Waits for a lock through one descriptor, and closes one meanwhile. Returns the errno, or 0."""
    holder, outcome = python(HOLD, path), []
    holder.stdout.readline()

    def wait():
        try:
            fcntl.lockf(file, fcntl.LOCK_EX)
            outcome.append(0)
        except OSError as error:
            outcome.append(error.errno)

    waiter = threading.Thread(target=wait)
    waiter.start()
    until(lambda: waits_in_fcntl(waiter))
    # A round trip through the mount lets it take up the request that the kernel has queued.
    os.listdir(here)
    os.close(closed)
    holder.communicate()
    waiter.join()
    return outcome[0]


def closed_while_waiting():
    (here / "awaited").touch()
    file = os.open(here / "awaited", os.O_RDWR)
    assert lock_while_closing(there / "awaited", file, file) == errno.EBADF
    until(lambda: python(PROBE, there / "awaited", 0).wait() == 0)

    file = os.open(here / "awaited", os.O_RDWR)
    assert lock_while_closing(there / "awaited", file, os.dup(file)) == 0
    assert python(PROBE, there / "awaited", 0).wait() == errno.EAGAIN
    os.close(file)
    assert python(PROBE, there / "awaited", 0).wait() == 0

    file = os.open(here / "awaited", os.O_RDWR)
    heir = python("import sys; sys.stdin.read()", pass_fds=[file])
    assert lock_while_closing(there / "awaited", file, file) == errno.EBADF
    until(lambda: python(PROBE, there / "awaited", 0).wait() == 0)
    heir.communicate()


def privileges():
    assert os.geteuid() == 0, "this test needs root, to act as another user"
    changes = {
        "append": (os.O_APPEND, lambda file: os.write(file, b"more")),
        "write": (0, lambda file: os.pwrite(file, b"more", 0)),
        "distant": (0, lambda file: os.pwrite(file, b"more", 5 * MIB)),
        "truncate": (0, lambda file: os.ftruncate(file, 1)),
    }
    kept = []
    for name, (flags, change) in changes.items():
        (here / name).write_bytes(b"program")
        file = os.open(here / name, os.O_WRONLY | flags)
        # After a first write the kernel no longer looks for privileges.
        os.write(file, b"p")
        os.fsync(file)
        (there / name).chmod(0o6777)
        os.setxattr(there / name, "security.capability", CAPABILITY)
        os.seteuid(NOBODY)
        change(file)
        os.seteuid(0)
        os.close(file)
        if (left := (stat.S_IMODE((there / name).stat().st_mode), os.listxattr(there / name))) != (0o777, []):
            kept.append((name, oct(left[0]), left[1]))
    assert not kept, kept
    # Installers set privileges before they close the file, and root's writes keep the mode.
    with open(here / "installed", "wb", buffering=0) as file:
        os.fchmod(file.fileno(), 0o4755)
        file.write(b"program")
        os.setxattr(file.fileno(), "security.capability", CAPABILITY)
    assert stat.S_IMODE((there / "installed").stat().st_mode) == 0o4755
    assert os.getxattr(there / "installed", "security.capability") == CAPABILITY


def appends_to_a_log():
    (there / "log").write_bytes(b"0123456789")
    file = os.open(here / "log", os.O_RDWR | os.O_APPEND)
    os.write(file, b"a")
    assert os.lseek(file, 0, os.SEEK_CUR) == 11
    with open(there / "log", "ab") as other:
        other.write(b"b")
    os.write(file, b"c")
    assert os.lseek(file, 0, os.SEEK_END) == 13
    return file


def positioned_writes_to_a_log():
    file = appends_to_a_log()
    try:
        os.pwritev(file, [b"X"], 2, RWF_NOAPPEND)
    except OSError as error:
        assert error.errno != errno.EOPNOTSUPP, "this test needs RWF_NOAPPEND, which came with Linux 6.9"
        raise
    os.pwritev(file, [b"Y"], 14, RWF_NOAPPEND)
    os.fsync(file)
    assert (there / "log").read_bytes() == b"01X3456789abc\0Y"
    os.truncate(there / "log", 1)
    os.write(file, b"d")
    os.fstat(file)
    os.write(file, b"e")
    os.close(file)
    assert (there / "log").read_bytes() == b"0de"


def removed_while_referenced():
    for name in ("unlinked", "replaced", "new"):
        (here / name).write_text(name)
    (here / "directory").mkdir()
    paths = {name: os.open(here / name, os.O_PATH) for name in ("unlinked", "replaced", "directory")}
    (here / "unlinked").unlink()
    (here / "new").rename(here / "replaced")
    (here / "directory").rmdir()
    # Each mount purges once a second, and there is nothing to wait for when it rightly does not.
    time.sleep(3)
    for name, path in paths.items():
        assert os.fstat(path).st_nlink == 0
        assert name == "directory" or Path(f"/proc/self/fd/{path}").read_text() == name


for scenario in sys.argv[3:]:
    globals()[scenario]()
