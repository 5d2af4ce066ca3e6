"""Block images with snapshots and clones, through the NBD server."""

import socket
import struct
from pathlib import Path

from ..cluster import spirula
from . import MIB, Workload, check_bytes, check_names, overwritten

# An image of this size has two objects.
SIZE = 5 * MIB
READ, WRITE, TRIM = 0, 1, 4


class Connection:
    """The least of NBD that a client needs: the option EXPORT_NAME, and simple replies."""

    def __init__(self, address: str, export: str) -> None:
        host, port = address.rsplit(":", 1)
        self.export = export
        self.socket = socket.create_connection((host, int(port)))
        self.incoming = self.socket.makefile("rb")
        assert self.receive(18).startswith(b"NBDMAGICIHAVEOPT")
        fixed_newstyle_without_zeros, export_name = 3, 1
        option = struct.pack(">I8sII", fixed_newstyle_without_zeros, b"IHAVEOPT", export_name, len(export))
        self.socket.sendall(option + export.encode())
        size, _flags = struct.unpack(">QH", self.receive(10))
        assert size == SIZE, f"{export} has {size} bytes"

    def receive(self, length: int) -> bytes:
        data = self.incoming.read(length)
        assert len(data) == length, f"the server closed the connection to {self.export}"
        return data

    def request(self, kind: int, offset: int, length: int, data: bytes = b"") -> bytes:
        self.socket.sendall(struct.pack(">IHHQQI", 0x25609513, 0, kind, 0, offset, length) + data)
        magic, error, _cookie = struct.unpack(">IIQ", self.receive(16))
        assert (magic, error) == (0x67446698, 0), f"request {kind} on {self.export} failed with {error}"
        return self.receive(length) if kind == READ else b""


class Images(Workload):
    # The bytes of each image, and of each snapshot under the name IMAGE@SNAPSHOT.
    model: dict[str, bytes]

    def __init__(self, programs: Path, address: str) -> None:
        super().__init__(programs, address)
        self.connections: dict[str, Connection] = {}

    def connection(self, export: str) -> Connection:
        if export not in self.connections:
            self.connections[export] = Connection(self.address, export)
        return self.connections[export]

    def rbd(self, *words: str) -> str:
        return spirula(self.programs, "rbd", "--pool=data", *words)

    def images(self) -> list[str]:
        return [export for export in self.model if "@" not in export]

    def create(self) -> None:
        self.rbd("create", "disk", f"--size={SIZE // MIB}M")
        self.model = {"disk": bytes(SIZE)}
        self.write("disk", 3 * MIB + MIB // 2, self.random.randbytes(MIB))

    def write(self, image: str, offset: int, data: bytes) -> None:
        self.connection(image).request(WRITE, offset, len(data), data)
        self.model[image] = overwritten(self.model[image], offset, data)

    def change(self) -> None:
        image, data = self.random.choice(self.images()), self.noise()
        offset = self.random.randrange(SIZE - len(data))
        if self.random.random() < 0.2:
            self.connection(image).request(TRIM, offset, len(data))
            self.model[image] = overwritten(self.model[image], offset, bytes(len(data)))
        else:
            self.write(image, offset, data)
        for export in (image, self.random.choice(list(self.model))):
            self.check(export, offset, len(data))

    def snapshot(self, name: str) -> None:
        self.rbd("snap", "create", f"disk@{name}")
        self.rbd("clone", f"data/disk@{name}", f"data/clone-{name}")
        self.model[f"disk@{name}"] = self.model[f"clone-{name}"] = self.model["disk"]

    def check(self, export: str, offset: int, length: int) -> None:
        found = self.connection(export).request(READ, offset, length)
        check_bytes(f"{export} at {offset}", found, self.model[export][offset : offset + length])

    def verify(self) -> None:
        check_names("the pool of images", self.rbd("ls").split(), self.images())
        for export in self.model:
            self.check(export, 0, SIZE)
