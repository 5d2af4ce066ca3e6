"""A process that runs one workload without a break: python3 -m upgrade.client WORKLOAD PROGRAMS ADDRESS

Between two changes it takes a request from standard input, and answers with the number of changes so far:

    advance    makes some more changes, which shows that the cluster serves
    snapshot   takes a snapshot, which later checks also read
    verify     reads everything back
    save       stores the model for the next client, and makes no more changes

Nothing is retried. An error or a wrong byte ends the process, and so fails the test.
"""

import importlib
import os
import pickle
import select
import sys
from pathlib import Path

from .workloads import Workload

CHANGES_TO_ADVANCE = 10
# Recovery and scrubs give way to busy clients, so this pause between changes keeps the test short.
PAUSE = 0.05


def main(name: str, programs: str, address: str) -> None:
    saved = Path(os.environ["SPIRULA_CLUSTER_DIR"], f"{name}.model")
    workload: Workload = getattr(importlib.import_module(f"upgrade.workloads.{name}"), name.title())(
        Path(programs), address
    )
    if saved.exists():
        workload.model, workload.changes, workload.random = pickle.loads(saved.read_bytes())
        # Everything is checked before the first change, which could otherwise overwrite a loss.
        workload.verify()
    else:
        workload.create()

    def change() -> None:
        workload.change()
        workload.changes += 1

    while True:
        while not select.select([sys.stdin], [], [], PAUSE)[0]:
            change()
        match sys.stdin.readline().strip():
            case "advance":
                for _ in range(CHANGES_TO_ADVANCE):
                    change()
            case "snapshot":
                workload.snapshot(f"after-{workload.changes}")
                change()
            case "verify":
                workload.verify()
            case "save":
                saved.write_bytes(pickle.dumps((workload.model, workload.changes, workload.random)))
                print(workload.changes, flush=True)
                sys.stdin.read()
                return
            case other:
                sys.exit(f"{name}: unknown request {other!r}")
        print(workload.changes, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
