"""Details of HTTP and XML that clients rely on."""

import socket
import unittest
from random import Random
from typing import Any
from xml.etree import ElementTree

from harness import MIB, PATIENCE, Gateway, WithBucket, code_of


class Protocol(WithBucket):
    def ask(self, method: str, path: str, headers: dict[str, str]) -> tuple[int, Any, bytes]:
        path, connection = f"/{self.bucket}{path}", self.gateway.connect()
        connection.request(method, path, b"", self.gateway.sign(self.user, method, path, b"", headers))
        response = connection.getresponse()
        answer = response.status, response.headers, response.read()
        connection.close()
        return answer

    def test_an_empty_put_gets_the_100_continue_that_it_expects(self) -> None:
        path = f"/{self.bucket}/k"
        headers = {"Host": self.gateway.address, "Expect": "100-continue", "Content-Length": "0"}
        lines = [
            f"{name}: {value}"
            for name, value in self.gateway.sign(self.user, "PUT", path, b"", headers).items()
        ]
        host, port = self.gateway.address.split(":")
        with socket.create_connection((host, int(port)), PATIENCE) as connection:
            connection.sendall("\r\n".join([f"PUT {path} HTTP/1.1", *lines, "", ""]).encode() * 2)
            statuses = (line.split()[1] for line in connection.makefile("rb") if line.startswith(b"HTTP/"))
            for status in b"100", b"200", b"100", b"200":
                self.assertEqual(next(statuses), status)

    def test_boto3_gets_the_true_answer_to_the_upload_after_an_empty_one(self) -> None:
        self.s3.put_object(**self.at("k"), Body=b"")
        self.assertIn("ETag", self.s3.put_object(**self.at("k"), Body=b"x"))
        self.s3.put_object(**self.at("k"), Body=b"")
        self.assertEqual(code_of(self.s3.put_object, Bucket="absent", Key="k", Body=b"x"), "NoSuchBucket")

    def test_a_long_copy_sends_spaces_until_its_result(self) -> None:
        eager, body = Gateway(s3_keepalive_interval="0.001"), Random(0).randbytes(9 * MIB)
        self.addCleanup(eager.kill)
        self.s3.put_object(**self.at("source"), Body=body)
        path, source = f"/{self.bucket}/raw", {"x-amz-copy-source": f"{self.bucket}/source"}
        status, answer = eager.send("PUT", path, b"", eager.sign(self.user, "PUT", path, b"", source))
        self.assertEqual(status, 200)
        self.assertRegex(answer, rb"^<\?xml [^>]*> +<CopyObjectResult")
        s3, copy = eager.client(self.user), self.at("k") | {"CopySource": self.at("source")}
        etag = s3.copy_object(**copy)["CopyObjectResult"]["ETag"]
        upload = s3.create_multipart_upload(**self.at("k"))["UploadId"]
        self.assertEqual(
            s3.upload_part_copy(**copy, UploadId=upload, PartNumber=1)["CopyPartResult"]["ETag"], etag
        )
        self.assertTrue(self.read("k") == body)
        for late, code in ({"If-None-Match": "*"}, 200), ({"x-amz-copy-source-if-match": '"other"'}, 412):
            status, answer = eager.send(
                "PUT", path, b"", eager.sign(self.user, "PUT", path, b"", source | late)
            )
            self.assertEqual(
                (status, ElementTree.fromstring(answer).findtext("Code")), (code, "PreconditionFailed")
            )

    def test_expires_comes_back_as_it_was_sent(self) -> None:
        for expires in "0", "-1", "Tue, 5 Jan 2038 01:02:03 GMT":
            self.assertEqual(self.raw("PUT", "/k", b"x", {"Expires": expires}), "200")
            self.s3.copy_object(**self.at("copy"), CopySource=self.at("k"))
            for method in "GET", "HEAD":
                self.assertEqual(self.ask(method, "/copy", {})[1].get_all("Expires"), [expires])
        self.assertEqual(self.ask("GET", "/k?response-expires=0", {})[1].get_all("Expires"), ["0"])

    def test_metadata_that_only_looks_encoded_is_kept(self) -> None:
        for value in "=?=", "=?UTF-8?Q?a?= =?=":
            self.s3.put_object(**self.at("k"), Metadata={"a": value})
            self.assertEqual(self.s3.head_object(**self.at("k"))["Metadata"], {"a": value})

    def test_chunks_that_are_not_announced_are_not_stored(self) -> None:
        headers = {"Content-Encoding": "aws-chunked", "x-amz-decoded-content-length": "3"}
        body = b"3\r\nnew\r\n0\r\n\r\n"
        for kind in {}, {"x-amz-content-sha256": "UNSIGNED-PAYLOAD"}:
            self.assertEqual(self.raw("PUT", "/k", body, headers | kind), "InvalidRequest")
        self.assertEqual(self.keys(), [])

    def test_a_url_has_a_limit_on_its_parameters(self) -> None:
        for count, code in (1000, "200"), (1001, "InvalidArgument"):
            self.assertEqual(self.raw("GET", "?" + "&".join(f"x-amz-{n}=1" for n in range(count))), code)

    def test_dates_in_conditions(self) -> None:
        self.s3.put_object(**self.at("k"), Body=b"x")
        for name, date, code in [
            ("If-Modified-Since", "Fri, 1 Jan 2100 00:00:00 GMT", "304"),
            ("If-Modified-Since", "Fri Jan  1 00:00:00 2100", "304"),
            ("If-Modified-Since", "Sat, 1 Jan 2000 00:00:00 GMT", "200"),
            ("If-Unmodified-Since", "Sat, 1 Jan 2000 00:00:00 +0100", "PreconditionFailed"),
            ("If-Unmodified-Since", "Saturday, 01-Jan-00 00:00:00 GMT", "PreconditionFailed"),
            ("If-Unmodified-Since", "yesterday", "200"),
        ]:
            self.assertEqual(self.raw("GET", "/k", b"", {name: date}), code, date)
        copy = {"x-amz-copy-source": f"{self.bucket}/k"}
        copy["x-amz-copy-source-if-unmodified-since"] = "Sat, 1 Jan 2000 00:00:00 GMT"
        self.assertEqual(self.raw("PUT", "/copy", b"", copy), "PreconditionFailed")

    def test_a_range_that_cannot_be_read_is_ignored(self) -> None:
        self.s3.put_object(**self.at("k"), Body=b"0123")
        for text in "bytes=2-1", "bytes=0-0,2-3", "lines=1-2", "bytes=a-", "bytes=-", "1-2":
            self.assertEqual(self.ask("GET", "/k", {"Range": text})[::2], (200, b"0123"), text)

    def test_a_ranged_head_is_partial(self) -> None:
        self.s3.put_object(**self.at("k"), Body=b"0123")
        status, headers, _ = self.ask("HEAD", "/k", {"Range": "bytes=1-2"})
        self.assertEqual(
            (status, headers["Content-Range"], headers["Content-Length"]), (206, "bytes 1-2/4", "2")
        )
        self.assertEqual(self.ask("HEAD", "/k", {})[0], 200)

    def test_a_carriage_return_survives_xml(self) -> None:
        key = "a\rb\r\n"
        self.s3.put_object(**self.at(key), Body=b"\r")
        self.assertEqual(self.s3.create_multipart_upload(**self.at(key))["Key"], key)
        for query in "", "?list-type=2", "?versions", "?uploads":
            listing = ElementTree.fromstring(self.ask("GET", query, {})[2])
            self.assertEqual([found.text for found in listing.findall(".//{*}Key")], [key], query)
        self.assertEqual(self.read(key), b"\r")

    def test_a_new_bucket_keeps_its_tags(self) -> None:
        xml = "<CreateBucketConfiguration><Tags>{}</Tags></CreateBucketConfiguration>".format
        tag, name = "<Tag><Key>a</Key><Value>b</Value></Tag>", f"{self.bucket}-tagged"
        self.assertEqual(self.raw("PUT", "-tagged", xml(tag * 2).encode()), "InvalidTag")
        self.assertEqual(code_of(self.s3.head_bucket, Bucket=name), "404")
        self.assertEqual(self.raw("PUT", "-tagged", xml(tag).encode()), "200")
        self.assertEqual(self.s3.get_bucket_tagging(Bucket=name)["TagSet"], [{"Key": "a", "Value": "b"}])

    def test_under_a_delete_marker_no_etag_matches(self) -> None:
        self.s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": "Enabled"})
        etag = self.s3.put_object(**self.at("k"))["ETag"]
        self.assertEqual(self.raw("DELETE", "/k", b"", {"If-Match": "*"}), "204")
        for condition in "*", etag:
            self.assertEqual(self.raw("DELETE", "/k", b"", {"If-Match": condition}), "PreconditionFailed")
            self.assertEqual(self.raw("PUT", "/k", b"", {"If-Match": condition}), "NoSuchKey")
            many = f"<Delete><Object><Key>k</Key><ETag>{condition}</ETag></Object></Delete>"
            self.assertEqual(self.raw("POST", "?delete", many.encode()), "PreconditionFailed")
        self.assertEqual(len(self.s3.list_object_versions(Bucket=self.bucket)["DeleteMarkers"]), 1)


unittest.main(warnings="ignore")
