"""Loads librbd after it has connected, and goes on after the refusals: librbd_refused.py NAMESPACE"""

import importlib
import sys

import rados

with rados.Rados(conffile="") as cluster, cluster.open_ioctx("data") as pool:
    pool.set_namespace(sys.argv[1])
    rbd = importlib.import_module("rbd")
    refused = 0
    for call in [rbd.RBD().list, lambda io: rbd.RBD().create(io, "a", 4096), lambda io: rbd.Image(io, "a")]:
        try:
            call(pool)
        except rbd.OperationNotSupported:
            refused += 1
    pool.write_full("a", b"the C API still works")
    print(refused, pool.read("a").decode(), flush=True)
    # This one has no refusal of its own, so it ends the program.
    rbd.RBD().namespace_list(pool)
