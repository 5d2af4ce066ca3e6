"""Objects with xattrs, omaps and pool snapshots, through librados, in an erasure-coded and a replicated pool."""

from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import rados

from . import CREATED, NAMES, Workload, check_bytes, check_names, overwritten, resized

POOLS = ["shards", "copies"]
HEAD = ""


@dataclass
class Object:
    data: bytes = b""
    xattrs: dict[str, bytes] = field(default_factory=dict)
    omap: dict[str, bytes] = field(default_factory=dict)


class Objects(Workload):
    # The objects of each pool and snapshot.
    model: dict[tuple[str, str], dict[str, Object]]

    def __init__(self, programs: Path, address: str) -> None:
        super().__init__(programs, address)
        library = (programs / "libspirula_rados.so").resolve()
        assert str(library) in Path("/proc/self/maps").read_text(), f"{library} is not loaded"
        self.cluster = rados.Rados(conffile="")
        self.cluster.connect()
        self.pools = {pool: self.cluster.open_ioctx(pool) for pool in POOLS}

    def create(self) -> None:
        self.model = {(pool, HEAD): {} for pool in POOLS}
        for pool in POOLS:
            for number in range(CREATED):
                for kind in ("replace", "xattr", "set keys"):
                    self.apply(pool, str(number), kind)

    def change(self) -> None:
        pool, name = self.random.choice(POOLS), self.name_to_change()
        kinds = ["replace", "write", "write", "append", "xattr", "set keys", "set keys"]
        if name in self.model[pool, HEAD]:
            kinds += ["truncate", "remove key", "remove"]
        self.apply(pool, name, self.random.choice(kinds))
        self.check(pool, HEAD, name)
        self.check(*self.random.choice(list(self.model)), str(self.random.randrange(NAMES)))

    def apply(self, pool: str, name: str, kind: str) -> None:
        io, data, offset = self.pools[pool], self.noise(), self.random.randrange(150_000)
        model = self.model[pool, HEAD].setdefault(name, Object())
        keys = tuple(f"key-{number}" for number in self.random.sample(range(40), 5))
        with rados.WriteOpCtx() as op:
            match kind:
                case "replace":
                    op.write_full(data)
                    model.data = data
                case "write":
                    op.write(data, offset)
                    model.data = overwritten(model.data, offset, data)
                case "append":
                    # A resend that was applied twice would show here.
                    op.append(data)
                    model.data += data
                case "truncate":
                    op.truncate(offset)
                    model.data = resized(model.data, offset)
                case "xattr":
                    op.set_xattr(f"xattr-{offset % 3}", data[:200])
                    model.xattrs[f"xattr-{offset % 3}"] = data[:200]
                case "set keys":
                    values = tuple(self.random.randbytes(50) for _ in keys)
                    io.set_omap(op, keys, values)
                    model.omap.update(zip(keys, values, strict=True))
                case "remove key":
                    key = min(model.omap, default=keys[0])
                    io.remove_omap_keys(op, (key,))
                    model.omap.pop(key, None)
                case "remove":
                    op.remove()
                    del self.model[pool, HEAD][name]
            io.operate_write_op(op, name)

    def snapshot(self, name: str) -> None:
        for pool, io in self.pools.items():
            io.create_snap(name)
            self.model[pool, name] = deepcopy(self.model[pool, HEAD])

    def check(self, pool: str, snapshot: str, name: str) -> None:
        with self.cluster.open_ioctx(pool) as io:
            if snapshot != HEAD:
                io.set_read(io.lookup_snap(snapshot).snap_id)
            check_object(io, f"{pool}/{name}@{snapshot}", name, self.model[pool, snapshot].get(name))

    def verify(self) -> None:
        for pool, io in self.pools.items():
            check_names(pool, [entry.key for entry in io.list_objects()], self.model[pool, HEAD])
        for pool, snapshot in self.model:
            for number in range(NAMES):
                self.check(pool, snapshot, str(number))


def check_object(io: Any, what: str, name: str, model: Object | None) -> None:
    try:
        size, _ = io.stat(name)
    except rados.ObjectNotFound:
        assert model is None, f"{what} is lost"
        return
    assert model is not None, f"{what} exists, and should not"
    check_bytes(what, io.read(name, size + 1), model.data)
    assert dict(io.get_xattrs(name)) == model.xattrs, f"the xattrs of {what} are wrong"
    with rados.ReadOpCtx() as op:
        omap, _ = io.get_omap_vals(op, "", "", 1000)
        io.operate_read_op(op, name)
        assert dict(omap) == model.omap, f"the omap of {what} is wrong"
