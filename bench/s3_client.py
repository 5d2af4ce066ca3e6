"""A light S3 client for benchmarks. It signs ahead of time, hashes no body, and checks every answer."""

import hashlib
import hmac
import os
import select
import socket
import time
from collections.abc import Iterable, Iterator

from clusters import MIB, TIMEOUT

ACCESS_KEY, SECRET_KEY = "bench", "bench-secret"
BLOCK = os.urandom(4 * MIB)


def head(method: str, path: str, query: str = "", length: int = 0) -> bytes:
    """A request's headers with a version 4 signature. The query must be in canonical form."""
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    scope, names = f"{now[:8]}/us-east-1/s3/aws4_request", "host;x-amz-content-sha256;x-amz-date"
    lines = ["host:127.0.0.1", "x-amz-content-sha256:UNSIGNED-PAYLOAD", f"x-amz-date:{now}"]
    canonical = "\n".join([method, path, query, *lines, "", names, "UNSIGNED-PAYLOAD"])
    text = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{hashlib.sha256(canonical.encode()).hexdigest()}"
    signature = f"AWS4{SECRET_KEY}".encode()
    for part in *scope.split("/"), text:
        signature = hmac.digest(signature, part.encode(), "sha256")
    fields = f"Credential={ACCESS_KEY}/{scope},SignedHeaders={names},Signature={signature.hex()}"
    lines += [f"authorization:AWS4-HMAC-SHA256 {fields}", f"content-length:{length}", "", ""]
    return "\r\n".join([f"{method} {path}{query and '?'}{query} HTTP/1.1", *lines]).encode()


def body_length(headers: bytes) -> int:
    if not headers.startswith(b"HTTP/1.1 200"):
        raise RuntimeError(f"the gateway answered {headers!r}")
    return int(headers.lower().split(b"content-length:")[1].split(b"\r")[0])


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), TIMEOUT)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader = self.socket.makefile("rb")

    def start_answer(self) -> int:
        return body_length(b"".join(iter(lambda: self.reader.readline().rstrip(b"\n").lstrip(b"\r"), b"")))

    def ask(self, request: bytes) -> bytes:
        self.socket.sendall(request)
        return self.reader.read(self.start_answer())

    def put(self, path: str, blocks: int) -> None:
        """Each block starts with its number."""
        self.socket.sendall(head("PUT", path, length=blocks * len(BLOCK)))
        for number in range(blocks):
            self.socket.sendall(number.to_bytes(8, "big"))
            self.socket.sendall(memoryview(BLOCK)[8:])
        self.ask(b"")

    def get(self, path: str, blocks: int) -> None:
        self.socket.sendall(head("GET", path))
        buffer, length = bytearray(len(BLOCK)), self.start_answer()
        for number in range(blocks):
            whole = self.reader.readinto(buffer) == len(BLOCK) and length == blocks * len(BLOCK)
            if not (
                whole and buffer[:8] == number.to_bytes(8, "big") and buffer.endswith(memoryview(BLOCK)[8:])
            ):
                raise RuntimeError(f"block {number} of {path} came back wrong")


def flood(port: int, heads: Iterable[bytes], sent: bytes, expected: bytes, depth: int, seconds: float) -> int:
    """Keeps `depth` small requests in flight until they or the time run out, and counts the answers."""
    waiting: Iterator[bytes] = iter(heads)
    connections = [Connection(port).socket for _ in range(depth)]
    sockets = {connection.fileno(): connection for connection in connections}
    received, answered, deadline = {}, 0, time.monotonic() + seconds

    def send(number: int) -> None:
        if time.monotonic() < deadline and (request := next(waiting, None)):
            received[number] = b""
            sockets[number].sendall(request + sent)

    with select.epoll() as poll:
        for number, connection in sockets.items():
            connection.settimeout(None)
            poll.register(number, select.EPOLLIN)
            send(number)
        while received:
            if not (events := poll.poll(TIMEOUT)):
                raise TimeoutError("the gateway does not answer")
            for number, _ in events:
                if not (data := sockets[number].recv(65536)):
                    raise ConnectionError("the gateway closed a connection")
                received[number] += data
                headers, complete, body = received[number].partition(b"\r\n\r\n")
                if complete and len(body) == body_length(headers):
                    if body != expected:
                        raise RuntimeError("a body came back wrong")
                    del received[number]
                    answered += 1
                    send(number)
    return answered
