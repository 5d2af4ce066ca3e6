"""Connects through librados as the client NAME, whose KEYRING may only read."""

import errno
import sys
from collections.abc import Callable
from pathlib import Path

import rados

name, keyring = sys.argv[1:]
key = Path(keyring).read_text().split("key = ")[1].splitlines()[0]


def errno_of(action: Callable[[], object]) -> int:
    try:
        action()
    except rados.Error as error:
        return int(error.errno)
    return 0


def check_that_it_only_reads(handle: rados.Rados) -> None:
    with handle, handle.open_ioctx("data") as pool:
        assert errno_of(lambda: pool.read("absent")) == errno.ENOENT
        assert errno_of(lambda: pool.write_full("absent", b"text")) == errno.EPERM
        assert handle.mon_command('{"prefix": "osd set", "key": "noout"}', b"")[0] == -errno.EACCES


check_that_it_only_reads(rados.Rados(conffile=""))
check_that_it_only_reads(rados.Rados(name=name, conffile="", conf={"keyring": f"/absent,{keyring}"}))
check_that_it_only_reads(rados.Rados(name=name, conffile="", conf={"keyring": "/absent", "key": key + "\n"}))
for who, options, expected in [
    (name, {"keyring": "/absent"}, errno.ENOENT),
    (name, {"key": key[:-4]}, errno.EINVAL),
    ("client.nobody", {"key": key}, errno.EACCES),
]:
    assert errno_of(rados.Rados(name=who, conffile="", conf=options).connect) == expected, expected
