"""What clients notice when daemons fail, and what a cluster costs when nothing happens."""

import os
import signal
import time
from argparse import Namespace
from pathlib import Path

from clusters import spirula, wait_for


def startup(args: Namespace) -> None:
    """seconds until every PG is clean, in a new cluster and after SIGKILL of every daemon"""
    with spirula() as cluster:
        for _ in range(args.rounds):
            cluster.launcher("destroy", "--yes-i-really-mean-it")
            began = time.monotonic()
            cluster.launcher("up")
            created = time.monotonic() - began
            cluster.load("write-4m", seconds=1)
            cluster.signal("*", signal.SIGKILL)
            began = time.monotonic()
            cluster.launcher("up")
            print(f"new {created:.2f} s, after SIGKILL {time.monotonic() - began:.2f} s")


def stalls(args: Namespace) -> None:
    """the slowest 4 KiB overwrite while an OSD is stopped, killed or frozen"""
    with spirula() as cluster:
        cluster.load("fill")
        for fault in (signal.SIGTERM, signal.SIGKILL, signal.SIGSTOP):
            slowest = []
            for victim in (f"osd.{number % 6}" for number in range(args.rounds)):
                load = cluster.start_load("overwrite-4k", 16, 60)
                time.sleep(1)
                cluster.signal(victim, fault)
                wait_for(lambda: cluster.query("status")["osdmap"]["num_up_osds"] == 5, "the OSD to be down")
                time.sleep(1)
                slowest.append(f"{load.stop().max_ms:.0f}")
                if fault == signal.SIGSTOP:
                    cluster.signal(victim, signal.SIGKILL)
                cluster.launcher("up")
                cluster.wait_until_clean()
            print(f"{fault.name}: {', '.join(slowest)} ms")


def backfill(args: Namespace) -> None:
    """4 KiB overwrites while an OSD's data moves to a spare one, beside the rate before"""
    with spirula("--osds", 7) as cluster:
        cluster.load("fill")
        normal = cluster.load("overwrite-4k", seconds=args.seconds)
        cluster.admin("osd", "out", 0)
        began, load = time.monotonic(), cluster.start_load("overwrite-4k", 16, 600)
        wait_for(lambda: cluster.pg_states() != {"active+clean"}, "backfill to begin")
        cluster.wait_until_clean()
        during = load.stop()
        print(
            f"normal {normal.ops_per_s:.0f} op/s; during {time.monotonic() - began:.1f} s of backfill",
            end=" ",
        )
        print(f"{during.ops_per_s:.0f} op/s ({during.ops_per_s / normal.ops_per_s:.0%})")


def degraded(args: Namespace) -> None:
    """reads with one OSD down, beside the healthy rate"""
    with spirula() as cluster:
        cluster.load("fill")
        healthy = {
            workload: cluster.load(workload, seconds=args.seconds) for workload in ("read-4m", "read-4k")
        }
        cluster.launcher("stop", "osd.0")
        for workload, before in healthy.items():
            after = cluster.load(workload, seconds=args.seconds).ops_per_s
            print(
                f"{workload}: {before.ops_per_s:.0f} op/s, then {after:.0f} ({after / before.ops_per_s:.0%})"
            )


def idle(args: Namespace) -> None:
    """the processor time of all daemons of an idle cluster"""

    def used() -> float:
        stats = [
            Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in cluster.pids("*")
        ]
        return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")

    with spirula() as cluster:
        time.sleep(2)
        before = used()
        time.sleep(args.seconds)
        print(f"{(used() - before) / args.seconds:.1%} of one core")
