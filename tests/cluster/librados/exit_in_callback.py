"""Uses the Python binding, and exits while callbacks keep arriving: exit_in_callback.py NAMESPACE"""

import sys
import threading

import rados

cluster = rados.Rados(conffile="")
cluster.connect()
pool = cluster.open_ioctx("data")
pool.set_namespace(sys.argv[1])
pool.write_full("a", b"data")
answered = threading.Semaphore(0)


def read_again(_completion: object, data: bytes) -> None:
    if data == b"data":
        pool.aio_read("a", 4, 0, read_again)
        answered.release()


for _ in range(16):
    pool.aio_read("a", 4, 0, read_again)
for _ in range(100):
    answered.acquire()
