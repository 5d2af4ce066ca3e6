"""One release's gateway, NBD server and mount, and a client process for each workload."""

import os
import select
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from .cluster import TIMEOUT, Cluster, spirula


class Load:
    """Checked I/O of every kind. It goes on from the models that the last load saved."""

    def __init__(self, cluster: Cluster, programs: Path) -> None:
        self.cluster, self.programs = cluster, programs
        self.servers: dict[str, subprocess.Popen[str]] = {}
        self.clients: dict[str, subprocess.Popen[str]] = {}
        self.mount_point = tempfile.mkdtemp(prefix="mount-", dir=cluster.dir)
        self.start_client("objects", "")
        self.start_client("images", self.serve("nbd", "rbd", "serve", "data", "--listen=127.0.0.1:0"))
        self.start_client("buckets", self.serve("s3", "s3", "serve", "data", "--listen=127.0.0.1:0"))
        self.serve("mount", "fs", "mount", "home", self.mount_point)
        self.start_client("files", self.mount_point)

    def serve(self, name: str, *words: str) -> str:
        """Starts a server. Returns the last word of the line that says that it is ready, which is its address."""
        log = self.cluster.dir / "log" / f"{name}-{Path(self.mount_point).name.removeprefix('mount-')}.log"
        with log.open("w") as output:
            command = [str(self.programs / "spirula"), *words]
            server = self.cluster.spawn(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        self.servers[name] = server

        def ready_lines() -> list[str]:
            assert server.poll() is None, f"the {name} server exited: {log.read_text()}"
            return [
                line for line in log.read_text().split("\n")[:-1] if line.startswith(("Serving", "Mounted"))
            ]

        self.cluster.wait_until(f"the {name} server is ready", ready_lines)
        return ready_lines()[0].split()[-1]

    def start_client(self, workload: str, address: str) -> None:
        library = [str(self.programs / "spirula"), "with-librados"] if workload == "objects" else []
        client = [sys.executable, "-B", "-m", "upgrade.client", workload, str(self.programs), address]
        self.clients[workload] = self.cluster.spawn(
            library + client, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def ask(self, request: str) -> dict[str, int]:
        """Has every client carry out a request of client.py. Returns how many changes each has made in all."""
        for name, client in self.clients.items():
            assert client.stdin and client.poll() is None, f"the {name} client has failed; see above"
            print(request, file=client.stdin, flush=True)
        changes = {}
        for name, client in self.clients.items():
            assert client.stdout and select.select([client.stdout], [], [], TIMEOUT)[0], f"{name} hangs"
            answer = client.stdout.readline()
            assert answer, f"the {name} client has failed; see above"
            changes[name] = int(answer)
        self.cluster.check_programs()
        return changes

    def kill(self) -> None:
        """Kills the clients and servers. The clients stop between two changes, so their models are exact."""
        self.ask("save")
        for process in [*self.servers.values(), *self.clients.values()]:
            process.kill()
            process.wait(TIMEOUT)
        subprocess.run(["fusermount3", "-uz", self.mount_point], timeout=TIMEOUT, check=True)

    def stop(self) -> dict[str, int]:
        changes = self.ask("save")
        for client in self.clients.values():
            client.kill()
            client.wait(TIMEOUT)
        for name, server in self.servers.items():
            server.send_signal(signal.SIGTERM)
            assert server.wait(TIMEOUT) == 0, f"the {name} server exited with {server.returncode}"
        assert not os.path.ismount(self.mount_point), "the mount outlives its process"
        return changes


def create_pools_and_file_system(programs: Path) -> None:
    """The services share the pool `data`. Pool snapshots need other pools, since images have their own kind."""
    spirula(programs, "osd", "pool", "create", "shards", "8", "8", "erasure", "data")
    spirula(programs, "osd", "pool", "create", "copies", "8", "8", "replicated")
    spirula(programs, "fs", "new", "home", "data")
