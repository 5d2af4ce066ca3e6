"""Bad requests get S3's code for them, and change nothing."""

import base64
import copy
import hashlib
import socket
import subprocess
import unittest

from harness import (
    MIB,
    POOL,
    SPIRULA,
    WithBucket,
    code_in,
    code_of,
    eventually,
    pieces,
    spirula,
    upload,
    usage,
)


def in_base64(digest: bytes) -> str:
    return base64.b64encode(digest).decode()


class Refusals(WithBucket):
    def setUp(self) -> None:
        super().setUp()
        self.s3.put_object(**self.at("k"), Body=b"old")
        self.pieces = pieces()

    def assert_unchanged(self) -> None:
        self.assertEqual((self.keys(), self.read("k"), usage(self.bucket)), (["k"], b"old", (1, 3)))
        eventually("no piece is left behind", lambda: pieces() <= self.pieces)

    def test_wrong_digests(self) -> None:
        other = hashlib.sha256(b"other")
        cases = [
            ({"Content-MD5": in_base64(bytes(16))}, "BadDigest"),
            ({"Content-MD5": "short"}, "InvalidDigest"),
            ({"x-amz-checksum-crc32": in_base64(bytes(4))}, "BadDigest"),
            ({"x-amz-checksum-sha256": in_base64(other.digest())}, "BadDigest"),
            ({"x-amz-content-sha256": other.hexdigest()}, "XAmzContentSHA256Mismatch"),
            (
                {
                    "x-amz-content-sha256": other.hexdigest(),
                    "x-amz-checksum-sha256": in_base64(other.digest()),
                },
                "XAmzContentSHA256Mismatch",
            ),
        ]
        for headers, code in cases:
            for body in b"new", b"new" * 10000:
                self.assertEqual(self.raw("PUT", "/k", body, headers), code, headers)
            delete = b"<Delete><Object><Key>k</Key></Object></Delete>"
            self.assertEqual(self.raw("POST", "?delete", delete, headers), code, headers)
        self.assert_unchanged()

    def test_wrong_signatures(self) -> None:
        for field, code in ("secret", "SignatureDoesNotMatch"), ("access", "InvalidAccessKeyId"):
            user = copy.copy(self.user)
            setattr(user, field, "WRONG")
            for signature in "s3", "s3v4":
                client = self.gateway.client(user, None, signature)
                self.assertEqual(code_of(client.put_object, **self.at("k"), Body=b"new"), code)
        url = self.s3.generate_presigned_url("put_object", self.at("k"))
        self.assertEqual(
            code_in(self.gateway.send("PUT", url, b"", {"x-amz-acl": "public-read"})), "AccessDenied"
        )
        self.assert_unchanged()

    def test_a_body_cut_short(self) -> None:
        path = f"/{self.bucket}/k"
        for size in 100, 4 * MIB + 100:
            headers = {"Content-Length": str(size), "x-amz-content-sha256": "UNSIGNED-PAYLOAD"}
            connection = self.gateway.connect()
            connection.request(
                "PUT", path, bytes(size - 1), self.gateway.sign(self.user, "PUT", path, b"", headers)
            )
            connection.sock.shutdown(socket.SHUT_WR)
            while connection.sock.recv(4096):
                pass
            connection.close()
        self.assert_unchanged()

    def test_broken_chunked_bodies(self) -> None:
        headers = {
            "x-amz-content-sha256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
            "x-amz-decoded-content-length": "3",
            "x-amz-trailer": "x-amz-checksum-crc32",
        }
        for body, code in [
            (b"3\r\nnew\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n", "BadDigest"),
            (b"3\r\nnew\r\n", "IncompleteBody"),
            (b"2\r\nne\r\n0\r\n\r\n", "IncompleteBody"),
            (b"4\r\nnews\r\n0\r\n\r\n", "IncompleteBody"),
        ]:
            self.assertEqual(self.raw("PUT", "/k", body, headers), code, body)
        headers["x-amz-content-sha256"] = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
        forged = b"3;chunk-signature=" + b"0" * 64 + b"\r\nnew\r\n"
        self.assertEqual(self.raw("PUT", "/k", forged, headers), "SignatureDoesNotMatch")
        self.assert_unchanged()

    def test_nothing_that_is_asked_for_goes_unheeded(self) -> None:
        for name, value in [
            ("x-amz-server-side-encryption", "AES256"),
            ("x-amz-server-side-encryption-customer-algorithm", "AES256"),
            ("x-amz-object-lock-legal-hold", "ON"),
            ("x-amz-grant-read", "other"),
            ("x-amz-acl", "public-read-write"),
            ("x-amz-storage-class", "GLACIER"),
        ]:
            self.assertEqual(self.raw("PUT", "/k", b"new", {name: value}), "NotImplemented", name)
            self.assertEqual(self.raw("PUT", f"/k?{name}={value}", b"new"), "NotImplemented", name)
        for method, path in (
            ("PUT", "?policy"),
            ("GET", "?cors"),
            ("PUT", "/k?renameObject"),
            ("DELETE", "/k?acl"),
        ):
            self.assertEqual(self.raw(method, path, b"{}"), "NotImplemented", path)
        locked = code_of(self.s3.create_bucket, Bucket="locked", ObjectLockEnabledForBucket=True)
        self.assertEqual(locked, "NotImplemented")
        self.assert_unchanged()

    def test_limits(self) -> None:
        for xml, code in [
            (
                b"<Delete>" + b"<a>" * 100 + b"</a>" * 100 + b"<Object><Key>k</Key></Object></Delete>",
                "MalformedXML",
            ),
            (b"<Delete><Object><Key>k<![CDATA[2]]></Key></Object></Delete>", "MalformedXML"),
            (b"<Delete>" + b"<Object><Key>k</Key></Object>" * 1001 + b"</Delete>", "MalformedXML"),
            (b"<Delete>" + b" " * 4 * MIB, "MaxMessageLengthExceeded"),
        ]:
            self.assertEqual(self.raw("POST", "?delete", xml), code)
        self.assertEqual(self.raw("PUT", "/" + "k" * 1025), "KeyTooLongError")
        self.assertEqual(self.raw("PUT", "/k", b"", {"x-amz-meta-a": "x" * 9000}), "MetadataTooLarge")
        huge = {"Content-Length": str((5 << 30) + 1), "x-amz-content-sha256": "UNSIGNED-PAYLOAD"}
        self.assertEqual(self.raw("PUT", "/k", b"", huge), "EntityTooLarge")
        self.assert_unchanged()

    def test_bad_completions(self) -> None:
        done = upload(self.s3, [b"too small", b"last"], self.at("k"))
        self.assertEqual(code_of(self.s3.complete_multipart_upload, **done), "EntityTooSmall")
        done["MultipartUpload"]["Parts"].reverse()
        self.assertEqual(code_of(self.s3.complete_multipart_upload, **done), "InvalidPartOrder")
        self.s3.abort_multipart_upload(**self.at("k"), UploadId=done["UploadId"])
        self.assertEqual(code_of(self.s3.complete_multipart_upload, **done), "NoSuchUpload")
        self.assertEqual((self.read("k"), usage(self.bucket)), (b"old", (1, 3)))

    def test_a_full_pool_refuses_puts_and_lets_deletes_through(self) -> None:
        limit = "osd", "pool", "set-quota", POOL, "max_objects"
        spirula(*limit, "1")
        self.addCleanup(spirula, *limit, "0")
        eventually("puts are refused", lambda: self.raw("PUT", "/k", b"old") == "QuotaExceeded")
        # Under a quota on objects, a put that still got through has stored its body as a piece.
        self.pieces = pieces()
        self.assertEqual(self.raw("PUT", "/large", bytes(20000)), "QuotaExceeded")
        self.assert_unchanged()
        self.s3.delete_object(**self.at("k"))
        self.s3.delete_bucket(Bucket=self.bucket)
        spirula(*limit, "0")
        eventually("it has room again", lambda: code_of(self.s3.create_bucket, Bucket=self.bucket) == "OK")

    def test_commands_name_the_cause(self) -> None:
        for words, cause in [
            (["user", "create", self.user.name], "exists"),
            (["user", "create", "a/b"], "letters, digits"),
            (["user", "create", "second", "--access-key", self.user.access], "in use"),
            (["user", "info", "second"], "no S3 user"),
            (["user", "rm", self.user.name], "owns buckets"),
            (["bucket", "stats", "absent"], "no bucket"),
            (["serve", "--listen", self.gateway.address], "cannot listen"),
            (["serve", "--tls-cert", __file__, "--tls-key", __file__], "PEM"),
        ]:
            done = subprocess.run(
                [SPIRULA, "s3", "-p", POOL, *words], capture_output=True, text=True, check=False
            )
            self.assertNotEqual(done.returncode, 0)
            self.assertIn(cause, done.stderr)


unittest.main(warnings="ignore")
