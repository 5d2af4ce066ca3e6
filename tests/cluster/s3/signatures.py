"""A signed request does what was signed, and nothing else."""

import base64
import datetime
import hashlib
import unittest
import zlib
from typing import Any

from botocore.auth import S3SigV4Auth, S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from harness import WithBucket, code_in


class Signatures(WithBucket):
    def url(self, version: str, operation: str, **arguments: Any) -> str:
        client = self.gateway.client(self.user, None, version)
        return str(client.generate_presigned_url(operation, self.at("k") | arguments))

    def code(self, method: str, url: str, body: bytes = b"", headers: dict[str, str] | None = None) -> str:
        return code_in(self.gateway.send(method, url, body, headers))

    def presigned(self, query: str = "", lifetime: int = 3600, minutes_ago: int = 0) -> str:
        """A version 4 URL for a put, of a kind that boto3 would not make."""
        request = AWSRequest("PUT", f"{self.gateway.url}/{self.bucket}/k{query}")
        then = datetime.datetime.now(datetime.UTC) - datetime.timedelta(minutes=minutes_ago)
        request.context["timestamp"] = f"{then:%Y%m%dT%H%M%SZ}"
        credentials = Credentials(self.user.access, self.user.secret)
        signer = S3SigV4QueryAuth(credentials, "s3", "us-east-1", lifetime)
        signer._modify_request_before_signing(request)
        text = signer.string_to_sign(request, signer.canonical_request(request))
        return f"{request.url}&X-Amz-Signature={signer.signature(text, request)}"

    def is_public(self) -> bool:
        return self.code("GET", f"/{self.bucket}/k") == "200"

    def test_a_parameter_that_is_added_to_a_url_is_refused(self) -> None:
        self.s3.put_object(**self.at("k"), Body=b"old")
        kind = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type'
        grant = f'<Grant><Grantee {kind}="{{}}">{{}}</Grantee><Permission>{{}}</Permission></Grant>'.format
        grants = grant("CanonicalUser", f"<ID>{self.user.name}</ID>", "FULL_CONTROL")
        grants += grant("Group", "<URI>http://acs.amazonaws.com/groups/global/AllUsers</URI>", "READ")
        acl = f"<AccessControlPolicy><AccessControlList>{grants}</AccessControlList></AccessControlPolicy>"
        for version in "s3", "s3v4":
            for method, operation, added, code in [
                ("PUT", "put_object", "acl&acl", "InvalidArgument"),
                ("PUT", "put_object", "acl&%61cl=", "InvalidArgument"),
                ("PUT", "put_object", "acl", "SignatureDoesNotMatch"),
                ("PUT", "put_object", "x-amz-acl=public-read", "SignatureDoesNotMatch"),
                ("PUT", "put_object", "X-Amz-Copy-Source=other/k", "SignatureDoesNotMatch"),
                ("GET", "get_object", "tagging&tagging", "InvalidArgument"),
                ("DELETE", "delete_object", "tagging&tagging", "InvalidArgument"),
            ]:
                with self.subTest(version=version, added=added):
                    url = f"{self.url(version, operation)}&{added}"
                    self.assertEqual(self.code(method, url, acl.encode() * (method == "PUT")), code)
        self.assertEqual((self.is_public(), self.read("k")), (False, b"old"))
        self.assertEqual(self.raw("PUT", "/k?acl", acl.encode()), "200")
        self.assertTrue(self.is_public())

    def test_a_signed_parameter_cannot_be_hidden(self) -> None:
        self.s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": "Enabled"})
        shared = self.s3.put_object(**self.at("k"), Body=b"shared")["VersionId"]
        self.s3.put_object(**self.at("k"), Body=b"secret")
        url = self.url("s3", "get_object", VersionId=shared, ResponseContentType="text")
        self.assertEqual(self.gateway.send("GET", url), (200, b"shared"))
        url = url.replace(f"versionId={shared}&", "").replace("=text", f"=text%26versionId%3D{shared}")
        self.assertEqual(self.code("GET", url), "InvalidArgument")

    def test_a_url_for_attributes_does_not_give_the_object(self) -> None:
        self.s3.put_object(**self.at("k"), Body=b"secret")
        # Version 2 does not sign `attributes`, so this is the signature of a request that has it.
        client, wanted = self.gateway.client(self.user, None, "s3"), {"x-amz-object-attributes": "ETag"}
        client.meta.events.register(
            "before-sign.s3.*",
            lambda request, **_: request.headers.add_header("x-amz-object-attributes", "ETag"),
        )
        url = client.generate_presigned_url("get_object", self.at("k"))
        self.assertIn(b"<ETag>", self.gateway.send("GET", f"{url}&attributes", b"", wanted)[1])
        self.assertEqual(self.code("GET", url, b"", wanted), "AccessDenied")

    def test_a_repeated_header_is_signed_as_it_runs(self) -> None:
        for name, value in ("Content-Type", "text/html"), ("Host", self.gateway.address):
            connection = self.gateway.connect()
            url = self.url("s3", "put_object").removeprefix(self.gateway.url)
            connection.putrequest("PUT", url, skip_host=name == "Host")
            for header in (name, value), (name, value), ("Content-Length", "0"):
                connection.putheader(*header)
            connection.endheaders()
            self.assertIn(connection.getresponse().status, [400, 403], name)
            connection.close()
        self.assertEqual(self.keys(), [])

    def test_a_misspelt_version_does_not_delete_the_latest(self) -> None:
        self.s3.put_object(**self.at("k"), Body=b"old")
        self.assertEqual(self.raw("DELETE", "/k?versionid=0000000000000001"), "NotImplemented")
        self.assertEqual(self.keys(), ["k"])

    def test_a_signature_is_single_and_for_s3(self) -> None:
        path = f"/{self.bucket}/k"
        request = AWSRequest("PUT", self.gateway.url + path, {}, b"")
        S3SigV4Auth(Credentials(self.user.access, self.user.secret), "sts", "us-east-1").add_auth(request)
        self.assertEqual(self.code("PUT", path, b"", dict(request.headers)), "AuthorizationHeaderMalformed")
        second = {"Authorization": "AWS other:AAAA"}
        self.assertEqual(self.code("PUT", self.url("s3", "put_object"), b"", second), "InvalidArgument")
        self.assertEqual(self.keys(), [])

    def test_any_region_is_accepted(self) -> None:
        for region in "US", "EU", "my_region":
            request = AWSRequest("GET", f"{self.gateway.url}/", {}, b"")
            S3SigV4Auth(Credentials(self.user.access, self.user.secret), "s3", region).add_auth(request)
            self.assertEqual(self.code("GET", "/", b"", dict(request.headers)), "200")

    def test_the_default_presigned_put_of_boto3_keeps_its_acl_and_metadata(self) -> None:
        fields = {"Metadata": {"a": "b c"}, "ContentType": "text/x"}
        url = self.url("s3", "put_object", ACL="public-read", Tagging="t=1", **fields)
        same = {"x-amz-acl": "public-read", "x-amz-meta-a": "b c", "Content-Type": "text/x"}
        for headers in {}, same:
            self.s3.delete_object(**self.at("k"))
            self.assertEqual(self.code("PUT", url, b"new", headers), "200")
            head = self.s3.head_object(**self.at("k"))
            self.assertEqual(({name: head[name] for name in fields}, self.is_public()), (fields, True))
            self.assertEqual(
                self.s3.get_object_tagging(**self.at("k"))["TagSet"], [{"Key": "t", "Value": "1"}]
            )
        self.assertEqual(self.code("PUT", url, b"", {"x-amz-meta-a": "other"}), "InvalidArgument")
        self.assertEqual(
            self.code("PUT", url.replace("x-amz-meta-a", "x-amz-meta-b")), "SignatureDoesNotMatch"
        )

    def test_headers_in_a_query_of_version_4_count(self) -> None:
        self.assertEqual(self.raw("PUT", "/k?x-amz-checksum-crc32=AAAAAQ%3D%3D", b"x"), "BadDigest")
        self.assertEqual(self.raw("PUT", "/k?x-amz-acl=public-read", b"x"), "200")
        self.assertTrue(self.is_public())

    def test_a_type_in_a_url_replaces_one_that_is_not_signed(self) -> None:
        url = self.presigned("?Content-Type=text%2Fplain")
        self.assertEqual(self.code("PUT", url, b"x", {"Content-Type": "text/plain;charset=UTF-8"}), "200")
        self.assertEqual(self.s3.head_object(**self.at("k"))["ContentType"], "text/plain")

    def test_a_url_lasts_a_week_at_most_and_not_before_its_date(self) -> None:
        week = 7 * 24 * 3600
        for lifetime, minutes_ago, code in [
            (week + 1, 0, "AccessDenied"),
            (3600, 61, "AccessDenied"),
            (3600, -60, "RequestTimeTooSkewed"),
            (week, 6 * 24 * 60, "200"),
        ]:
            self.assertEqual(self.code("PUT", self.presigned("", lifetime, minutes_ago)), code)

    def test_version_2_creates_a_bucket(self) -> None:
        self.gateway.client(self.user, None, "s3").create_bucket(Bucket=f"{self.bucket}-2")

    def test_each_chunk_and_the_trailer_are_checked(self) -> None:
        path, chunks = f"/{self.bucket}/k", [b"a" * 70000, b"b" * 5, b""]
        crc = base64.b64encode(zlib.crc32(b"".join(chunks)).to_bytes(4, "big")).decode()
        headers = {
            "x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
            "x-amz-decoded-content-length": "70005",
            "x-amz-trailer": "x-amz-checksum-crc32",
        }
        headers = self.gateway.sign(self.user, "PUT", path, b"", headers)
        signer = S3SigV4Auth(Credentials(self.user.access, self.user.secret), "s3", "us-east-1")
        request, signatures = AWSRequest(), [headers["Authorization"][-64:]]
        request.context["timestamp"] = headers["X-Amz-Date"]

        def sign(kind: str, *hashed: bytes) -> str:
            lines = [f"AWS4-HMAC-SHA256-{kind}", headers["X-Amz-Date"], signer.credential_scope(request)]
            lines += [signatures[-1], *(hashlib.sha256(data).hexdigest() for data in hashed)]
            signatures.append(signer.signature("\n".join(lines), request))
            return signatures[-1]

        framed = [
            f"{len(data):x};chunk-signature={sign('PAYLOAD', b'', data)}\r\n".encode() + data
            for data in chunks
        ]
        trailer = f"x-amz-checksum-crc32:{crc}"
        signature = sign("TRAILER", f"{trailer}\n".encode())
        body = b"\r\n".join(framed) + f"{trailer}\r\nx-amz-trailer-signature:{signature}\r\n\r\n".encode()
        for wrong in body.replace(b"\nbbbbb", b"\nbbbbc"), body.replace(signature.encode(), b"0" * 64):
            self.assertEqual(self.code("PUT", path, wrong, headers), "SignatureDoesNotMatch")
        for order in (1, 0, 2), (0, 2):
            wrong = body.replace(b"\r\n".join(framed), b"\r\n".join(framed[n] for n in order))
            self.assertEqual(self.code("PUT", path, wrong, headers), "SignatureDoesNotMatch")
        self.assertEqual(self.code("PUT", path, b"\r\n".join(framed), headers), "IncompleteBody")
        self.assertEqual(self.keys(), [])
        self.assertEqual(self.code("PUT", path, body, headers), "200")
        self.assertEqual(self.read("k"), b"".join(chunks))


unittest.main(warnings="ignore")
