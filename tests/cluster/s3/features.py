"""What S3 promises, through boto3."""

import base64
import hashlib
import subprocess
import tempfile
import unittest
import zlib
from concurrent.futures import ThreadPoolExecutor
from random import Random

from botocore import UNSIGNED
from harness import (
    MIB,
    Gateway,
    User,
    WithBucket,
    admin,
    code_in,
    code_of,
    eventually,
    paged,
    unique,
    upload,
    usage,
)


def etag(body: bytes) -> str:
    return f'"{hashlib.md5(body).hexdigest()}"'


def crc32(body: bytes) -> str:
    return base64.b64encode(zlib.crc32(body).to_bytes(4, "big")).decode()


class Features(WithBucket):
    def test_bodies_and_ranges_on_both_sides_of_every_boundary(self) -> None:
        for size in 0, 1, 16384, 16385, 4 * MIB, 4 * MIB + 1:
            body = Random(size).randbytes(size)
            self.assertEqual(self.s3.put_object(**self.at("k"), Body=body)["ETag"], etag(body))
            self.assertEqual(self.read("k"), body)
            if size:
                self.assertEqual(self.read("k", Range="bytes=-3"), body[-3:])
                self.assertEqual(self.read("k", Range=f"bytes={size // 2}-{size}"), body[size // 2 :])
            self.assertEqual(code_of(self.read, key="k", Range=f"bytes={size}-"), "InvalidRange")
            self.assertEqual(usage(self.bucket), (1, size))

    def test_small_bodies_go_on_when_the_index_has_no_room_for_them(self) -> None:
        bodies = {f"{n:02}": Random(n).randbytes(16000) for n in range(12)}
        for key, body in bodies.items():
            self.s3.put_object(**self.at(key), Body=body)
        self.assertEqual({key: self.read(key) for key in self.keys()}, bodies)

    def test_any_key_comes_back_exactly(self) -> None:
        keys = [
            "..",
            "a/../b",
            "/",
            "//x",
            "%",
            "%2F",
            "a+b c",
            "<&>\"'",
            "é",
            "e\u0301",
            "🐚",
            "?#",
            "x" * 1024,
        ]
        keys += ["a", "a\0", "a\0b", "a\r\n", " "]
        for key in keys:
            self.s3.put_object(**self.at(key), Body=key.encode())
        for operation in "list_objects", "list_objects_v2":
            rows = paged(self.s3, operation, ["Contents"], 2, Bucket=self.bucket)
            self.assertEqual([row["Key"] for row in rows], sorted(keys, key=str.encode))
        self.assertEqual([self.read(key).decode() for key in keys], keys)
        in_xml = [key for key in keys if "\0" not in key]
        self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": key} for key in in_xml]})
        self.assertEqual(self.keys(), ["a\0", "a\0b"])

    def test_every_listing_matches_a_model(self) -> None:
        random = Random(1)
        keys = {"".join(random.choices("ab/", k=random.randint(1, 6))) for _ in range(80)}
        for key in keys:
            self.s3.put_object(**self.at(key))
        for prefix, delimiter, size in (
            ("", "/", 3),
            ("a", "/", 1),
            ("a/", "b/", 2),
            ("b", "", 7),
            ("", "a", 50),
        ):
            rests = [key.removeprefix(prefix) for key in keys if key.startswith(prefix)]
            expected = {prefix + "".join(rest.partition(delimiter or "!")[:2]) for rest in rests}
            for operation in "list_objects", "list_objects_v2", "list_object_versions":
                fields = ["Contents", "Versions", "CommonPrefixes"]
                query = {"Bucket": self.bucket, "Prefix": prefix, "Delimiter": delimiter}
                rows = paged(self.s3, operation, fields, size, **query)
                self.assertEqual(sorted(row.get("Key") or row["Prefix"] for row in rows), sorted(expected))

    def test_metadata_and_tags_are_kept_and_copied(self) -> None:
        fields = {"ContentType": "text/x", "CacheControl": "no-cache", "Metadata": {"a": "b c"}}
        self.s3.put_object(**self.at("k"), Body=b"x" * 20000, Tagging="t=1%262", **fields)
        self.s3.copy_object(**self.at("copy"), CopySource=self.at("k"))
        self.s3.delete_object(**self.at("k"))
        head = self.s3.head_object(**self.at("copy"))
        self.assertEqual({name: head[name] for name in fields}, fields)
        self.assertEqual(
            self.s3.get_object_tagging(**self.at("copy"))["TagSet"], [{"Key": "t", "Value": "1&2"}]
        )
        self.assertEqual(self.read("copy"), b"x" * 20000)

    def test_only_among_attributes_is_an_etag_bare(self) -> None:
        body = b'<ETag>"text"</ETag>'
        self.s3.put_object(**self.at("k"), Body=body)
        answer = self.s3.get_object_attributes(**self.at("k"), ObjectAttributes=["ETag", "ObjectSize"])
        self.assertEqual((answer["ETag"], answer["ObjectSize"]), (hashlib.md5(body).hexdigest(), len(body)))
        self.assertEqual(self.s3.head_object(**self.at("k"))["ETag"], f'"{answer["ETag"]}"')
        self.assertEqual(self.read("k"), body)

    def test_of_racing_conditional_writes_exactly_one_wins(self) -> None:
        def race(round: str, condition: dict[str, str]) -> bytes:
            bodies = [f"{round}{n}".encode() * 4000 * (n % 2 + 1) for n in range(8)]
            with ThreadPoolExecutor(8) as threads:
                codes = list(threads.map(lambda body: self.raw("PUT", "/k", body, condition), bodies))
            self.assertEqual(sorted(codes), ["200"] + ["PreconditionFailed"] * 7)
            self.assertEqual(self.read("k"), bodies[codes.index("200")])
            return self.read("k")

        last = race("bb", {"If-Match": etag(race("aa", {"If-None-Match": "*"}))})
        self.assertEqual(code_of(self.read, key="k", IfNoneMatch=etag(last)), "304")
        self.assertEqual(code_of(self.read, key="k", IfMatch=etag(b"")), "PreconditionFailed")

    def test_a_multipart_upload_with_a_copied_part_and_checksums(self) -> None:
        first = Random(2).randbytes(5 * MIB)
        self.s3.put_object(**self.at("source"), Body=b"0123456789")
        done = upload(self.s3, [first, b"replaced", b"left out"], self.at("k"), ChecksumAlgorithm="CRC32")
        parts = done.pop("MultipartUpload")["Parts"][:2]
        self.assertEqual(
            [part["Size"] for part in paged(self.s3, "list_parts", ["Parts"], 2, **done)], [5 * MIB, 8, 8]
        )
        source = {"CopySource": self.at("source"), "CopySourceRange": "bytes=2-4"}
        copied = self.s3.upload_part_copy(**done, PartNumber=2, **source)["CopyPartResult"]
        done["MultipartUpload"] = {"Parts": parts}
        self.assertEqual(code_of(self.s3.complete_multipart_upload, **done), "InvalidPart")
        parts[1]["ETag"] = copied["ETag"]
        answer = self.s3.complete_multipart_upload(**done)
        md5s = hashlib.md5(first).digest() + hashlib.md5(b"234").digest()
        self.assertEqual(answer["ETag"], etag(md5s)[:-1] + '-2"')
        sums = base64.b64decode(crc32(first)) + base64.b64decode(crc32(b"234"))
        self.assertEqual(answer["ChecksumCRC32"], crc32(sums) + "-2")
        self.assertEqual(self.read("k", Range=f"bytes={5 * MIB - 2}-"), first[-2:] + b"234")
        self.assertEqual(self.read("k", PartNumber=2), b"234")
        self.assertEqual(usage(self.bucket), (2, 5 * MIB + 13))
        self.assertNotIn("Uploads", self.s3.list_multipart_uploads(Bucket=self.bucket))

    def test_versions_and_delete_markers(self) -> None:
        self.s3.put_object(**self.at("k"), Body=b"null")
        self.s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": "Enabled"})
        ids = [self.s3.put_object(**self.at("k"), Body=body)["VersionId"] for body in (b"1", b"2")]
        marker = self.s3.delete_object(**self.at("k"))["VersionId"]
        self.assertEqual((self.keys(), code_of(self.read, key="k")), ([], "NoSuchKey"))
        self.assertEqual(code_of(self.s3.delete_bucket, Bucket=self.bucket), "BucketNotEmpty")
        rows = paged(self.s3, "list_object_versions", ["DeleteMarkers", "Versions"], 1, Bucket=self.bucket)
        self.assertEqual([row["VersionId"] for row in rows], [marker, ids[1], ids[0], "null"])
        for version, uncovered in (marker, b"2"), (ids[1], b"1"), (ids[0], b"null"):
            self.s3.delete_object(**self.at("k"), VersionId=version)
            self.assertEqual(self.read("k"), uncovered)

    def test_another_gateway_follows_every_change_at_once(self) -> None:
        other, stranger = Gateway(), User()
        self.addCleanup(other.kill)
        mine, anonymous, theirs = (
            other.client(self.user),
            other.client(stranger, None, UNSIGNED),
            other.client(stranger),
        )
        self.s3.put_object(**self.at("k"), Body=b"secret")
        for acl, code in ("private", "AccessDenied"), ("public-read", "OK"), ("private", "AccessDenied"):
            self.s3.put_bucket_acl(Bucket=self.bucket, ACL=acl)
            self.s3.put_object_acl(**self.at("k"), ACL=acl)
            for client in anonymous, theirs:
                self.assertEqual(code_of(client.list_objects, Bucket=self.bucket), code)
                self.assertEqual(code_of(client.get_object, **self.at("k")), code)
                for call in client.put_object, client.delete_object, client.get_object_acl:
                    self.assertEqual(code_of(call, **self.at("k")), "AccessDenied")
        self.s3.delete_object(**self.at("k"))
        self.s3.delete_bucket(Bucket=self.bucket)
        self.gateway.client(stranger).create_bucket(Bucket=self.bucket)
        self.assertEqual(code_of(mine.put_object, **self.at("k")), "AccessDenied")
        self.assertEqual(code_of(theirs.put_object, **self.at("k")), "OK")
        admin("key", "rm", stranger.name, stranger.access)
        eventually("the key is refused", lambda: code_of(theirs.list_buckets) == "InvalidAccessKeyId")

    def test_racing_writes_never_pass_a_quota(self) -> None:
        user = User()
        s3, buckets = self.gateway.client(user), [unique("quota"), unique("quota")]
        s3.create_bucket(Bucket=buckets[0])
        admin("quota", "set", "--user", user.name, "--max-size", "100000")
        s3.create_bucket(Bucket=buckets[1])

        def put(n: int, size: int = 10000) -> str:
            return code_of(s3.put_object, Bucket=buckets[n % 2], Key=str(n), Body=bytes(size))

        with ThreadPoolExecutor(8) as threads:
            codes = list(threads.map(put, range(16)))
        self.assertLessEqual(codes.count("OK"), 10)
        codes = [put(n) for n in range(16)]
        self.assertEqual(sorted(codes), ["OK"] * 10 + ["QuotaExceeded"] * 6)
        self.assertEqual(admin("user", "info", user.name)["stats"], {"size": 100000, "num_objects": 10})
        self.assertEqual([put(codes.index("OK"), size) for size in (20000, 1)], ["QuotaExceeded", "OK"])
        admin("quota", "set", "--user", user.name)
        self.assertEqual(put(99, 20000), "OK")

        done = upload(self.s3, [b"part"], self.at("k"))
        admin("quota", "set", "--bucket", self.bucket, "--max-objects", "0")
        self.assertEqual(code_of(self.s3.complete_multipart_upload, **done), "QuotaExceeded")
        admin("quota", "set", "--bucket", self.bucket, "--max-objects", "1")
        self.s3.complete_multipart_upload(**done)
        self.assertEqual(code_of(self.s3.put_object, **self.at("second")), "QuotaExceeded")

    def wait_until_refused(self, url: str) -> None:
        eventually("it expires", lambda: code_in(self.gateway.send("GET", url)) == "AccessDenied")

    def test_presigned_urls_and_virtual_hosts(self) -> None:
        for signature in "s3", "s3v4":
            sign = self.gateway.client(self.user, None, signature).generate_presigned_url
            self.assertEqual(
                self.gateway.send("PUT", sign("put_object", self.at("k")), signature.encode())[0], 200
            )
            self.assertEqual(
                self.gateway.send("GET", sign("get_object", self.at("k"))), (200, signature.encode())
            )
            brief = sign("get_object", self.at("k"), 1)
            self.wait_until_refused(brief)
        headers = self.gateway.sign(self.user, "GET", "/k", b"", {"Host": f"{self.bucket}.localhost:7480"})
        self.assertEqual(self.gateway.send("GET", "/k", b"", headers), (200, b"s3v4"))

    def test_https_with_a_streamed_body_and_a_trailing_checksum(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            cert, key = f"{folder}/cert", f"{folder}/key"
            command = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test"
            names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
            subprocess.run(command.split() + names, check=True, capture_output=True)
            gateway = Gateway("--tls-cert", cert, "--tls-key", key)
            self.addCleanup(gateway.kill)
            s3, body = gateway.client(self.user, cert), Random(3).randbytes(MIB + 5)
            s3.put_object(**self.at("k"), Body=body, ChecksumAlgorithm="CRC32")
            answer = s3.get_object(**self.at("k"), ChecksumMode="ENABLED")
            self.assertEqual((answer["Body"].read(), answer["ChecksumCRC32"]), (body, crc32(body)))
            self.assertNotIn("ContentEncoding", answer)


unittest.main(warnings="ignore")
