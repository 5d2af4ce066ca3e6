"""Files and directories, through a mount."""

import os
from pathlib import Path

from . import CREATED, MIB, Workload, check_bytes, check_names, overwritten, resized

DIRECTORIES = ["left", "right"]


class Files(Workload):
    # The bytes of each file, by its path from the root.
    model: dict[str, bytes]

    def path(self, name: str) -> Path:
        return Path(self.address, name)

    def create(self) -> None:
        self.model = {}
        for directory in DIRECTORIES:
            self.path(directory).mkdir()
        for number in range(CREATED):
            self.write(f"{DIRECTORIES[number % 2]}/{number}", 0, self.noise())

    def write(self, name: str, offset: int, data: bytes) -> None:
        with open(os.open(self.path(name), os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
            file.seek(offset)
            file.write(data)
            file.flush()
            os.fsync(file)
        self.model[name] = overwritten(self.model.get(name, b""), offset, data)

    def change(self) -> None:
        name, other = (f"{self.random.choice(DIRECTORIES)}/{self.name_to_change()}" for _ in range(2))
        offset = self.random.randrange(150_000)
        match (
            self.random.choice(["write", "truncate", "rename", "unlink"]) if name in self.model else "write"
        ):
            case "write":
                # Some writes cross the end of the file's first object.
                self.write(name, 4 * MIB - offset if self.random.random() < 0.05 else offset, self.noise())
            case "truncate":
                os.truncate(self.path(name), offset)
                self.model[name] = resized(self.model[name], offset)
            case "rename":
                self.path(name).rename(self.path(other))
                self.model[other] = self.model.pop(name)
            case "unlink":
                self.path(name).unlink()
                del self.model[name]
        self.check(self.random.choice(list(self.model)))

    def snapshot(self, name: str) -> None:
        """File systems have no snapshots, so this adds a directory with a file that no change touches."""
        self.path(name).mkdir()
        self.write(f"{name}/file", 4 * MIB - 50, self.noise())

    def check(self, name: str) -> None:
        with self.path(name).open("rb") as file:
            # The bytes must come from the cluster, and not from the kernel's cache.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            check_bytes(f"the file {name}", file.read(), self.model[name])

    def verify(self) -> None:
        found = [f"{top.name}/{file.name}" for top in self.path("").iterdir() for file in top.iterdir()]
        check_names("the file system", found, self.model)
        for name in self.model:
            self.check(name)
