"""Gateways, users and clients for the tests. SPIRULA, SPIRULA_CONF and POOL say which cluster to use."""

import http.client
import json
import os
import re
import subprocess
import sys
import threading
import time
import unittest
import uuid
from collections.abc import Callable, Iterable
from typing import Any
from urllib.parse import urlsplit

import boto3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

SPIRULA, POOL = os.environ["SPIRULA"], os.environ["POOL"]
MIB = 1 << 20
PATIENCE = 180

# No client may look for credentials, settings or hosts of its own.
for variable in [name for name in os.environ if re.match("AWS_|RCLONE_|RESTIC_|.*_PROXY", name.upper())]:
    del os.environ[variable]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true", AWS_CONFIG_FILE=os.devnull, AWS_SHARED_CREDENTIALS_FILE=os.devnull
)


def spirula(*words: str) -> str:
    return subprocess.run([SPIRULA, *words], stdout=subprocess.PIPE, text=True, check=True).stdout


def admin(*words: str) -> Any:
    return json.loads(spirula("s3", *words, "--pool", POOL, "-f", "json") or "null")


def stored() -> set[str]:
    """The names of the gateway's objects in the pool."""
    return set(spirula("rados", "-p", POOL, "-N", "s3", "ls").split())


def pieces() -> set[str]:
    return {name for name in stored() if name.startswith("data.")}


def usage(bucket: str) -> tuple[int, int]:
    counts = admin("bucket", "stats", bucket)["usage"]["rgw.main"]
    return counts["num_objects"], counts["size"]


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(0.3)


def unique(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex[:12]}"


class User:
    def __init__(self, name: str | None = None, verb: str = "create") -> None:
        self.name = name or unique("user")
        key = admin("user", verb, self.name)["keys"][0]
        self.access: str = key["access_key"]
        self.secret: str = key["secret_key"]


class Gateway:
    def __init__(self, *flags: str, listen: str = "127.0.0.1:0", **options: str) -> None:
        settings = {f"SPIRULA_{name.upper()}": value for name, value in options.items()}
        # It is killed when this program ends, however that happens.
        command = ["setpriv", "--pdeathsig", "KILL", SPIRULA, "s3", "serve", POOL, "--listen", listen, *flags]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ | settings)
        log = self.process.stderr
        assert log
        while not (line := log.readline()).startswith("Serving"):
            assert line, "the gateway exited"
            sys.stderr.write(line)
        self.url: str = line.split()[-1]
        self.address = urlsplit(self.url).netloc
        threading.Thread(target=sys.stderr.writelines, args=[log], daemon=True).start()

    def client(self, user: User, verify: str | None = None, signature: Any = "s3v4") -> Any:
        retries = {"total_max_attempts": 1}
        config = Config(signature_version=signature, retries=retries, read_timeout=PATIENCE)
        keys = {"aws_access_key_id": user.access, "aws_secret_access_key": user.secret}
        return boto3.client("s3", "us-east-1", endpoint_url=self.url, verify=verify, config=config, **keys)

    def connect(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection(self.address, timeout=PATIENCE)

    def sign(
        self, user: User, method: str, path: str, body: bytes, headers: dict[str, str]
    ) -> dict[str, str]:
        """The headers with a signature, which takes a given x-amz-content-sha256 on trust."""
        request = AWSRequest(method, self.url + path, headers, body)
        signer = S3SigV4Auth(Credentials(user.access, user.secret), "s3", "us-east-1")
        if "x-amz-content-sha256" in headers:
            signer.payload = lambda _: headers["x-amz-content-sha256"]
        signer.add_auth(request)
        return dict(request.headers)

    def send(
        self, method: str, path: str, body: bytes = b"", headers: dict[str, str] | None = None
    ) -> tuple[int, bytes]:
        connection = self.connect()
        try:
            connection.request(method, path.removeprefix(self.url), body, headers or {})
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def code_in(answer: tuple[int, bytes]) -> str:
    found = re.search(rb"<Code>(\w+)</Code>", answer[1])
    return found[1].decode() if found else str(answer[0])


def code_of(call: Callable[..., Any], **arguments: Any) -> str:
    try:
        call(**arguments)
    except ClientError as error:
        return str(error.response["Error"]["Code"])
    return "OK"


def paged(
    client: Any, operation: str, fields: Iterable[str], size: int = 1000, **arguments: Any
) -> list[Any]:
    pages = client.get_paginator(operation).paginate(PaginationConfig={"PageSize": size}, **arguments)
    return [row for page in pages for field in fields for row in page.get(field, [])]


def upload(client: Any, bodies: list[bytes], where: dict[str, str], **start: Any) -> dict[str, Any]:
    """Uploads parts, and returns the arguments that complete the upload."""
    which = where | {"UploadId": client.create_multipart_upload(**where, **start)["UploadId"]}
    checksum = {name: value for name, value in start.items() if name == "ChecksumAlgorithm"}
    parts = [
        {"PartNumber": n, "ETag": client.upload_part(**which, **checksum, PartNumber=n, Body=body)["ETag"]}
        for n, body in enumerate(bodies, 1)
    ]
    return which | {"MultipartUpload": {"Parts": parts}}


class WithBucket(unittest.TestCase):
    """Tests that share a gateway and a user, and each get a bucket."""

    gateway: Gateway
    user: User
    s3: Any

    @classmethod
    def setUpClass(cls) -> None:
        cls.gateway, cls.user = Gateway(s3_index_shards="3", s3_inline_bytes="40K"), User()
        cls.s3 = cls.gateway.client(cls.user)

    @classmethod
    def tearDownClass(cls) -> None:
        cls.gateway.process.terminate()
        assert cls.gateway.process.wait() == 0

    def setUp(self) -> None:
        self.bucket = unique("bucket")
        self.s3.create_bucket(Bucket=self.bucket)

    def at(self, key: str) -> dict[str, str]:
        return {"Bucket": self.bucket, "Key": key}

    def read(self, key: str, **arguments: Any) -> bytes:
        return bytes(self.s3.get_object(**self.at(key), **arguments)["Body"].read())

    def keys(self) -> list[str]:
        return [row["Key"] for row in paged(self.s3, "list_objects_v2", ["Contents"], Bucket=self.bucket)]

    def raw(self, method: str, path: str, body: bytes = b"", headers: dict[str, str] | None = None) -> str:
        """The error code, or else the status, of a signed request for a path in the bucket."""
        path = f"/{self.bucket}{path}"
        signed = self.gateway.sign(self.user, method, path, body, headers or {})
        return code_in(self.gateway.send(method, path, body, signed))
