"""Notifies a watch whose callback returns None: watch_reply.py NAMESPACE"""

import sys

import rados

with rados.Rados(conffile="") as cluster, cluster.open_ioctx("data") as pool:
    pool.set_namespace(sys.argv[1])
    pool.write_full("a", b"")
    heard: list[bytes] = []
    with pool.watch("a", lambda _id, _notifier, _cookie, data: heard.append(data)):
        assert pool.notify("a", "hello", timeout_ms=60_000)
    assert heard == [b"hello"], heard
