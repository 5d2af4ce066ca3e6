"""A local cluster in which each daemon runs either the old programs or the new ones."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

# The deadline of any one step, in seconds. It is long enough for debug programs on an overloaded machine.
TIMEOUT = 300
MONITORS = ["mon.a", "mon.b", "mon.c"]
MANAGERS = ["mgr.x", "mgr.y"]
OSDS = [f"osd.{number}" for number in range(6)]
SETTINGS = [
    f"client_mount_timeout={TIMEOUT}",
    # Logs are short, so that each release trims what the other wrote, and monitors restart from snapshots.
    "osd_min_pg_log_entries=20",
    "osd_max_pg_log_entries=100",
    "mon_snapshot_entries=16",
    "osd_max_backfills=4",
]
# The script destroys the cluster once its standard input closes, which happens even if the test is killed.
WATCHDOG = """
    read -r _
    for point in "$1"/mount-*; do fusermount3 -uzq "$point"; done
    if [ -n "$SPIRULA_TEST_KEEP" ]; then exec "$0" cluster down --dir "$1"; fi
    "$0" cluster destroy --dir "$1" --yes-i-really-mean-it
    rm -rf --one-file-system "$1"
"""


def run(programs: Path, *words: str) -> subprocess.CompletedProcess[str]:
    command = [str(programs / "spirula"), *words]
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=2 * TIMEOUT, check=False
    )


def spirula(programs: Path, *words: str) -> str:
    """The output of a command that must succeed."""
    done = run(programs, *words)
    assert done.returncode == 0, f"{' '.join(done.args)} exited with {done.returncode}: {done.stderr}"
    return done.stdout


def refusal(programs: Path, *words: str) -> str:
    """The message of a command that must fail."""
    done = run(programs, *words)
    assert done.returncode != 0, f"{' '.join(done.args)} succeeded: {done.stderr}"
    return done.stderr


class Cluster:
    def __init__(self, old: Path, new: Path) -> None:
        self.old, self.new = old, new
        self.dir = Path(tempfile.mkdtemp(prefix="spirula-upgrade-"))
        # The folder of programs of each daemon that should be running.
        self.running: dict[str, Path] = {}
        # The clients and servers that were started for this cluster.
        self.children: list[subprocess.Popen[str]] = []
        # The caller's variables may describe a real cluster, which no command here may reach.
        for name in list(os.environ):
            if name.startswith(("SPIRULA_", "CEPH_")) and name != "SPIRULA_TEST_KEEP":
                del os.environ[name]
        os.environ.update(SPIRULA_CLUSTER_DIR=str(self.dir), SPIRULA_CONF=str(self.dir / "spirula.conf"))
        self.watchdog = subprocess.Popen(
            ["sh", "-c", WATCHDOG, new / "spirula", self.dir],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def create(self) -> None:
        shape = [f"--mons={len(MONITORS)}", f"--mgrs={len(MANAGERS)}", f"--osds={len(OSDS)}"]
        settings = [f"--set={setting}" for setting in SETTINGS]
        spirula(self.old, "cluster", "up", f"--timeout={TIMEOUT}", *shape, *settings)
        self.running = dict.fromkeys(MONITORS + MANAGERS + OSDS, self.old)
        self.check_programs()

    def destroy(self) -> None:
        for child in self.children:
            child.kill()
        self.watchdog.communicate()

    def spawn(self, command: list[str], **options: Any) -> subprocess.Popen[str]:
        """Starts a client or a server, which the kernel kills even if the test itself is killed."""
        child = subprocess.Popen(["setpriv", "--pdeathsig", "KILL", *command], text=True, **options)
        self.children.append(child)
        return child

    def query(self, *words: str) -> Any:
        return json.loads(spirula(self.new, "--format=json", *words))

    def pid(self, daemon: str) -> int:
        return int((self.dir / "run" / f"{daemon}.pid").read_text())

    def check_programs(self) -> None:
        """Asks the kernel whether each daemon is alive, and which file it runs."""
        for daemon, programs in self.running.items():
            program, wanted = Path(f"/proc/{self.pid(daemon)}/exe"), programs / f"spirula-{daemon[:3]}"
            assert program.exists(), f"{daemon} has exited"
            assert program.samefile(wanted), f"{daemon} runs {program.readlink()}, not {wanted}"

    def stop(self, daemon: str) -> None:
        self.check_programs()
        del self.running[daemon]
        spirula(self.new, "cluster", "stop", daemon)

    def start(self, daemon: str, programs: Path) -> None:
        """The launcher starts the daemon's program from its own folder, and returns once it has joined."""
        spirula(programs, "cluster", "start", daemon)
        self.running[daemon] = programs
        self.check_programs()

    def kill_all(self) -> None:
        self.check_programs()
        for daemon in self.running:
            os.kill(self.pid(daemon), signal.SIGKILL)

    def start_all(self) -> None:
        spirula(self.new, "cluster", "up", f"--timeout={TIMEOUT}")
        self.running = dict.fromkeys(self.running, self.new)
        self.check_programs()

    def wait_until(self, what: str, holds: Callable[[], object]) -> None:
        deadline = time.monotonic() + TIMEOUT
        while not holds():
            self.check_programs()
            assert time.monotonic() < deadline, f"timed out waiting until {what}"
            time.sleep(0.5)

    def health(self) -> set[str]:
        return set(self.query("health")["checks"])

    def wait_until_clean(self) -> None:
        def is_clean() -> bool:
            pgs = self.query("status")["pgmap"]
            return pgs.get("pgs_by_state") == [{"state_name": "active+clean", "count": pgs.get("num_pgs")}]

        self.wait_until("every PG is active+clean", is_clean)

    def pgs(self) -> dict[str, Any]:
        return {pg["pgid"]: pg for pg in self.query("pg", "ls")["pg_stats"]}

    def counter(self, name: str) -> int:
        """The sum of a counter over the running OSDs. Each counts from its own start."""
        osds = [daemon for daemon in self.running if daemon.startswith("osd.")]
        return sum(self.query("tell", osd, "perf", "dump")["pg"].get(name, 0) for osd in osds)

    def store_formats(self) -> dict[str, str]:
        return {osd: (self.dir / osd / "format").read_text() for osd in OSDS}

    def logs(self) -> dict[str, list[str]]:
        files = sorted(self.dir.glob("log/*.log"))
        return {file.stem: file.read_text(errors="replace").splitlines() for file in files}

    def check_logs(self) -> None:
        """The test damages nothing, so a daemon that found damage has misread a format."""
        for name, lines in self.logs().items():
            for line in lines:
                is_alarm = any(word in line for word in ("panicked", "damaged", "shards disagree"))
                # A daemon's reason for exiting starts with its program's name. Only the refused OSD gives one.
                assert not is_alarm or line.startswith("spirula-osd: "), f"{name} logged: {line}"

    def show_logs(self) -> None:
        for name, lines in self.logs().items():
            print(f"--- {name}", *lines[-8:], sep="\n", file=sys.stderr)
