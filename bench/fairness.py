"""How a light client and a flood share a cluster."""

from argparse import Namespace

from clusters import spirula


def fairness(args: Namespace) -> None:
    """a client with one 4 KiB write in flight and one with 32 of 4 MiB, alone and together, in op/s"""
    with spirula() as cluster:
        cluster.load("fill")
        for _ in range(args.rounds):
            light_alone = cluster.load("overwrite-4k", 1, args.seconds)
            heavy_alone = cluster.load("write-4m", 32, args.seconds)
            running = cluster.start_load("write-4m", 32, args.seconds)
            light = cluster.load("overwrite-4k", 1, args.seconds)
            heavy = running.wait()
            for name, alone, together in (("light", light_alone, light), ("flood", heavy_alone, heavy)):
                print(
                    f"{name}: {alone.ops_per_s:5.0f} alone, {together.ops_per_s:5.0f} together "
                    f"({together.ops_per_s / alone.ops_per_s:.0%}); "
                    f"then 99% take under {together.p99_ms:.0f} ms, and the slowest {together.max_ms:.0f}"
                )
