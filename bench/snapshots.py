"""What snapshots, small appends and a missed write cost."""

import json
import signal
import subprocess
from argparse import Namespace
from pathlib import Path
from typing import Any

from clusters import HERE, MIB, TIMEOUT, Spirula, run, spirula, wait_for

KEYS = 1_000_000


def command(cluster: Spirula, *words: object) -> list[str]:
    return [str(word) for word in (*cluster.client, "/usr/bin/python3", HERE / "snapshots_client.py", *words)]


def client(cluster: Spirula, *words: object) -> Any:
    return json.loads(run(*command(cluster, *words)))


def stored_bytes(cluster: Spirula) -> int:
    cluster.admin("tell", "osd.*", "compact")
    return cluster.disk_bytes()


def snapshots(_: Namespace) -> None:
    """the first small write after a snapshot, to 4 MiB and to a million keys, and reads of the head"""
    for kind, keys, count in (("data", 0, 500), ("omap", KEYS, 50)):
        with spirula() as cluster:
            client(cluster, "make", kind, "a", keys)
            stored, written = stored_bytes(cluster), cluster.bytes_written()
            first, second = client(cluster, "snapshots", kind, count, "a")
            written, stored = cluster.bytes_written() - written, stored_bytes(cluster) - stored
            print(
                f"{kind}: {first:.2f} ms, and the next {second:.2f} ms; a snapshot and both writes "
                f"write {written / count / 1024:.0f} KiB, and keep {stored / count / 1024:.0f} KiB"
            )
            if kind == "data":
                client(cluster, "make", kind, "b")
                cloned, plain = (client(cluster, "read", name) for name in "ab")
                print(f"a 4 KiB read: {cloned:.3f} ms with {count} snapshots, and {plain:.3f} ms with none")


def appends(args: Namespace) -> None:
    """what the OSDs write for a small append and for a small overwrite, with 16 in flight"""
    with spirula() as cluster:
        cluster.load("fill")
        for workload in ("append-100", "overwrite-4k"):
            cluster.admin("tell", "osd.*", "compact")
            before = cluster.bytes_written()
            ops = cluster.load(workload, seconds=args.seconds).ops
            print(f"{workload}: {(cluster.bytes_written() - before) / ops / 1024:.1f} KiB")


def loopback_bytes() -> int:
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def recovery(_: Namespace) -> None:
    """an OSD misses one write, to 8 MiB with 400 snapshots or to a million keys, and returns while writes go on"""
    for kind, keys, count in (("data", 0, 400), ("omap", KEYS, 0)):
        with spirula() as cluster:
            names = ["a", "b"] if kind == "data" else ["a"]
            for name in names:
                client(cluster, "make", kind, name, keys)
            if count:
                client(cluster, "snapshots", kind, count, *names)
            parity = cluster.query("osd", "map", "data", "a")["acting"][-1]
            cluster.signal(f"osd.{parity}", signal.SIGTERM)
            wait_for(lambda: cluster.query("osd", "stat")["num_up_osds"] == 5, "the OSD to stop")
            client(cluster, "write", kind, "a")
            sent = loopback_bytes()
            writer = subprocess.Popen(
                command(cluster, "keep_writing", kind, "a"), stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
            try:
                cluster.launcher("up")
                cluster.wait_until_clean()
                slowest = json.loads(writer.communicate(timeout=TIMEOUT)[0])
            finally:
                writer.kill()
            moved = (loopback_bytes() - sent) / MIB
            print(
                f"{kind}: the slowest write took {slowest:.0f} ms; all traffic meanwhile was {moved:.1f} MiB"
            )
