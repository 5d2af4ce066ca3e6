"""Throughput on a healthy cluster, beside Ceph where that is installed."""

import json
import socket
import subprocess
from argparse import Namespace
from functools import cache
from statistics import mean, median

from clusters import Cluster, ceph, has_ceph, run, spirula, wait_for

# The workload, its queue depth, and the Ceph pool that it is compared with. Ceph's 4+2 has no omap.
ROWS = [
    ("write-4m", 16, "ec"),
    ("write-4m", 16, "rep"),
    ("read-4m", 16, "ec"),
    ("read-4m", 16, "rep"),
    ("overwrite-4k", 16, "ec"),
    ("overwrite-4k", 16, "rep"),
    ("overwrite-4k", 1, "ec"),
    ("read-4k", 16, "ec"),
    ("read-4k", 16, "rep"),
    ("balanced-read-4k", 16, "ec"),
    ("balanced-read-4k", 16, "rep"),
    ("create-4k", 16, "ec"),
    ("omap-set", 16, "rep"),
    ("omap-list", 16, "rep"),
    ("cls-add", 16, "rep"),
    ("cls-read", 16, "rep"),
]
# Writes come first, so that the reads find data.
FIO_JOBS = [("write", "1M"), ("read", "1M"), ("randwrite", "4k"), ("randread", "4k")]

Round = dict[str, float]


def report(ours: list[Round], theirs: list[Round]) -> None:
    for name in ours[0]:
        figures = [run[name] for run in ours]
        line = f"{name:32} {median(figures):9.0f}  ({min(figures):.0f} to {max(figures):.0f})"
        if theirs:
            peer = median(run[name] for run in theirs)
            line = f"{line:64} Ceph {peer:8.0f}  {median(figures) / peer:5.2f}x"
        print(line)


def objects(args: Namespace) -> None:
    """librados workloads, in op/s, each round on a fresh cluster"""

    def measure(cluster: Cluster, pools: dict[str, str]) -> Round:
        @cache
        def rate(workload: str, depth: int, pool: str) -> float:
            return cluster.load(workload, depth, args.seconds, pool).ops_per_s

        for pool in set(pools.values()):
            cluster.load("fill", pool=pool)
        rates = {
            f"{name}, depth {depth}, {pool}": rate(name, depth, pools[pool]) for name, depth, pool in ROWS
        }
        return rates | {"peak MiB of an OSD": mean(cluster.osd_mib("VmHWM"))}

    ours, theirs = [], []
    for _ in range(args.rounds):
        if has_ceph() and not args.alone:
            with ceph() as peer:
                theirs.append(measure(peer, {"ec": "ec", "rep": "rep"}))
        with spirula() as cluster:
            ours.append(measure(cluster, {"ec": "data", "rep": "data"}))
    report(ours, theirs)


def fio(client: list[object], engine: list[str], seconds: float) -> Round:
    def job(pattern: str, size: str, *more: str) -> float:
        flags = [
            f"--rw={pattern}",
            f"--bs={size}",
            "--size=1G",
            "--iodepth=16",
            "--output-format=json",
            *more,
        ]
        output = run(*client, "fio", "--name=bench", *engine, *flags)
        result = json.loads(output[output.index("{") :])["jobs"][0]
        return float(result["read"]["iops"] + result["write"]["iops"])

    job("write", "4M")
    return {
        f"{rw} {size}": job(rw, size, "--time_based", f"--runtime={seconds:.0f}") for rw, size in FIO_JOBS
    }


def block(args: Namespace) -> None:
    """fio over `rbd serve`, and over Ceph's rbd engine with a 4+2 data pool, in op/s"""
    with spirula() as cluster, socket.socket() as probe:
        cluster.admin("rbd", "create", "data/bench", "--size", "1G")
        probe.bind(("127.0.0.1", 0))
        address = probe.getsockname()
        probe.close()
        server = subprocess.Popen(
            [*cluster.command, "rbd", "serve", "data", "--listen", f"127.0.0.1:{address[1]}"]
        )
        try:
            uri = f"nbd://127.0.0.1:{address[1]}/bench"
            ask = ["nbdinfo", "--size", uri]
            wait_for(
                lambda: subprocess.run(ask, capture_output=True, check=False).returncode == 0, "the server"
            )
            ours = [fio([], ["--ioengine=nbd", f"--uri={uri}"], args.seconds) for _ in range(args.rounds)]
        finally:
            server.terminate()
            server.wait()
    theirs = []
    if has_ceph() and not args.alone:
        with ceph() as peer:
            run(*peer.client, "rbd", "create", "rep/bench", "--size", "1G", "--data-pool", "ec")
            engine = ["--ioengine=rbd", "--pool=rep", "--rbdname=bench"]
            theirs = [fio(peer.client, engine, args.seconds) for _ in range(args.rounds)]
    report(ours, theirs)


def rados(args: Namespace) -> None:
    """`spirula rados bench` at depth 16"""
    with spirula() as cluster:
        for size in ("4M", "4K"):
            for mode in (["write", "-b", size, "--no-cleanup"], ["rand"]):
                result = cluster.query(
                    "rados", "-p", "data", "bench", round(args.seconds), *mode, "--run-name", size
                )
                print(size, mode[0], json.dumps(result))


def workers(_: Namespace) -> None:
    """the workers of one OSD, driven with no network"""
    print(run("cargo", "bench", "--quiet", "--locked", "--bench", "workers"), end="")


def tls(args: Namespace) -> None:
    """what encrypting all traffic costs, in op/s"""
    workloads = ("write-4m", "read-4m", "overwrite-4k", "read-4k")
    rates: dict[tuple[str, str], list[float]] = {}
    for _ in range(args.rounds):
        for mode in ("auto", "always"):
            with spirula("--set", f"tls={mode}") as cluster:
                cluster.load("fill")
                for workload in workloads:
                    rate = cluster.load(workload, seconds=args.seconds).ops_per_s
                    rates.setdefault((workload, mode), []).append(rate)
    for workload in workloads:
        plain, encrypted = (median(rates[workload, mode]) for mode in ("auto", "always"))
        print(f"{workload:14} {plain:8.0f}, encrypted {encrypted:8.0f} ({encrypted / plain:.0%})")
