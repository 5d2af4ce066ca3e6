"""A plain and a versioned bucket, through the S3 gateway."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import boto3
from botocore.config import Config

from ..cluster import TIMEOUT, spirula
from . import CREATED, MIB, Workload, check_bytes, check_names

ACCESS_KEY, SECRET_KEY = "upgrade", "a-secret-for-a-scratch-cluster"


@dataclass
class Model:
    # The objects of the bucket `plain`, by key.
    objects: dict[str, bytes] = field(default_factory=dict)
    # The objects of the bucket `versioned`, by key and version.
    versions: dict[tuple[str, str], bytes] = field(default_factory=dict)


class Buckets(Workload):
    model: Model

    def __init__(self, programs: Path, address: str) -> None:
        super().__init__(programs, address)
        # The client must not look for credentials, settings or hosts of its own.
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(
            AWS_EC2_METADATA_DISABLED="true",
            AWS_CONFIG_FILE=os.devnull,
            AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        )
        self.s3 = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=address,
            aws_access_key_id=ACCESS_KEY,
            aws_secret_access_key=SECRET_KEY,
            config=Config(retries={"total_max_attempts": 1}, read_timeout=TIMEOUT, proxies={}),
        )

    def create(self) -> None:
        keys = [f"--access-key={ACCESS_KEY}", f"--secret-key={SECRET_KEY}"]
        spirula(self.programs, "s3", "user", "create", "upgrade", *keys)
        self.model = Model()
        for bucket in ("plain", "versioned"):
            self.s3.create_bucket(Bucket=bucket)
        self.s3.put_bucket_versioning(Bucket="versioned", VersioningConfiguration={"Status": "Enabled"})
        for number in range(CREATED):
            self.put(str(number))
        self.put_in_parts("multipart", [self.random.randbytes(5 * MIB), self.noise()])

    def put(self, key: str) -> None:
        self.model.objects[key] = self.noise()
        self.s3.put_object(Bucket="plain", Key=key, Body=self.model.objects[key])

    def put_in_parts(self, key: str, bodies: list[bytes]) -> None:
        upload = {"Bucket": "plain", "Key": key}
        upload["UploadId"] = self.s3.create_multipart_upload(**upload)["UploadId"]
        parts = [
            {
                "PartNumber": number,
                "ETag": self.s3.upload_part(**upload, PartNumber=number, Body=body)["ETag"],
            }
            for number, body in enumerate(bodies, 1)
        ]
        self.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        self.model.objects[key] = b"".join(bodies)

    def change(self) -> None:
        key = self.name_to_change()
        match self.random.choice(["put", "put", "put", "parts", "delete"]):
            case "put":
                self.put(key)
            case "parts":
                self.put_in_parts(key, [self.noise()])
            case "delete":
                self.s3.delete_object(Bucket="plain", Key=key)
                self.model.objects.pop(key, None)
                self.check_listing()
        self.check(self.random.choice([key for key in self.model.objects if key != "multipart"]))

    def snapshot(self, name: str) -> None:
        """Buckets have no snapshots, so this adds a version to some keys."""
        for key in "abc":
            body = self.noise()
            version = self.s3.put_object(Bucket="versioned", Key=key, Body=body)["VersionId"]
            self.model.versions[key, version] = body

    def check(self, key: str) -> None:
        found = self.s3.get_object(Bucket="plain", Key=key)["Body"].read()
        check_bytes(f"the S3 object {key}", found, self.model.objects[key])

    def check_listing(self) -> None:
        listed = self.s3.list_objects_v2(Bucket="plain")["Contents"]
        wanted = [(key, len(body)) for key, body in self.model.objects.items()]
        check_names("the plain bucket", [(entry["Key"], entry["Size"]) for entry in listed], wanted)

    def verify(self) -> None:
        self.check_listing()
        for key in self.model.objects:
            self.check(key)
        listed = self.s3.list_object_versions(Bucket="versioned").get("Versions", [])
        check_names(
            "the versioned bucket", [(it["Key"], it["VersionId"]) for it in listed], self.model.versions
        )
        for (key, version), body in self.model.versions.items():
            found = self.s3.get_object(Bucket="versioned", Key=key, VersionId=version)["Body"].read()
            check_bytes(f"version {version} of the S3 object {key}", found, body)
