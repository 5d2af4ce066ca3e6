"""Uploads from a browser's form."""

import base64
import datetime
import json
import unittest
from random import Random
from typing import Any

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from harness import MIB, WithBucket, code_in, eventually, pieces, usage

KIND = {"Content-Type": "multipart/form-data; boundary=edge"}
END = b"\r\n--edge--\r\n"


def start(fields: dict[str, str], file: str = 'name="file"; filename="f"') -> bytes:
    part = "--edge\r\nContent-Disposition: form-data; {}\r\n\r\n".format
    texts = [part(f'name="{name}"') + f"{value}\r\n" for name, value in fields.items()]
    return "".join([*texts, part(file)]).encode()


class Forms(WithBucket):
    def signed(self, key: str, *rules: Any, version: str = "s3v4", **fields: str) -> dict[str, str]:
        conditions = [*rules, *({name: value} for name, value in fields.items())]
        sign = self.gateway.client(self.user, None, version).generate_presigned_post
        return dict(sign(**self.at(key), Fields=fields, Conditions=conditions)["fields"])

    def signed_yesterday(self, hours: int, *conditions: Any) -> dict[str, str]:
        then = datetime.datetime.now(datetime.UTC) - datetime.timedelta(days=1)
        request = AWSRequest()
        request.context["timestamp"] = f"{then:%Y%m%dT%H%M%SZ}"
        signer = SigV4Auth(Credentials(self.user.access, self.user.secret), "s3", "us-east-1")
        fields = {
            "key": "k",
            "x-amz-algorithm": "AWS4-HMAC-SHA256",
            "x-amz-credential": signer.scope(request),
            "x-amz-date": request.context["timestamp"],
        }
        document = {
            "expiration": f"{then + datetime.timedelta(hours=hours):%Y-%m-%dT%H:%M:%SZ}",
            "conditions": [*conditions, *({name: value} for name, value in fields.items())],
        }
        policy = base64.b64encode(json.dumps(document).encode()).decode()
        return fields | {"policy": policy, "x-amz-signature": signer.signature(policy, request)}

    def post(self, data: bytes, query: str = "") -> str:
        return code_in(self.gateway.send("POST", f"/{self.bucket}{query}", data, KIND))

    def test_a_form_names_its_key_after_its_file(self) -> None:
        body = b"${filename}" + Random(4).randbytes(MIB)
        for version in "s3", "s3v4":
            form = self.signed(
                version + "/${filename}", ["starts-with", "$key", f"{version}/a"], version=version
            )
            self.assertEqual(
                self.post(start(form, 'name="file"; filename="C:\\b\\aü.jpg"') + body + END), "204"
            )
            self.assertEqual(self.read(f"{version}/aü.jpg"), body)
            self.assertEqual(self.post(start(form) + END), "InvalidPolicyDocument")
        swollen = start(self.signed("${filename}" * 1000), f'name="file"; filename="{"n" * 1000}"')
        self.assertEqual(self.post(swollen + END), "MaxPostPreDataLengthExceededError")
        self.assertEqual(self.keys(), ["s3/aü.jpg", "s3v4/aü.jpg"])

    def test_its_fields_count_and_its_url_does_not(self) -> None:
        tags = "<Tagging><TagSet><Tag><Key>t</Key><Value>1&amp;2</Value></Tag></TagSet></Tagging>"
        fields = {"Content-Type": "text/x", "Expires": "0", "x-amz-meta-a": "b", "tagging": tags}
        self.assertEqual(self.post(start(self.signed("public", acl="public-read")) + END), "204")
        self.assertEqual(self.gateway.send("GET", f"/{self.bucket}/public"), (200, b""))
        self.assertEqual(self.post(start(self.signed("k", **fields)) + END, "?x-amz-acl=public-read"), "204")
        self.assertEqual(self.gateway.send("GET", f"/{self.bucket}/k")[0], 403)
        head = self.s3.head_object(**self.at("k"))
        self.assertEqual((head["ContentType"], head["Metadata"]), ("text/x", {"a": "b"}))
        self.assertEqual(self.s3.get_object_tagging(**self.at("k"))["TagSet"], [{"Key": "t", "Value": "1&2"}])

    def test_it_is_refused_before_its_file_is_sent(self) -> None:
        form = self.signed("k")
        for fields, code in [
            ({"key": "k"}, "AccessDenied"),
            (form | {"x-amz-signature": "0" * 64}, "SignatureDoesNotMatch"),
            (form | {"key": "other"}, "InvalidPolicyDocument"),
            (form | {"acl": "public-read"}, "AccessDenied"),
            (form | {"KEY": "other"}, "InvalidArgument"),
            (self.signed("k", **{"x-amz-copy-source": "a/b"}), "NotImplemented"),
            (self.signed("k", acl="public-read-write"), "NotImplemented"),
            (self.signed("${filename}") | {"key": ""}, "InvalidArgument"),
        ]:
            connection = self.gateway.connect()
            connection.request("POST", f"/{self.bucket}", start(fields), KIND | {"Content-Length": str(MIB)})
            response = connection.getresponse()
            self.assertEqual(code_in((response.status, response.read())), code, fields)
            connection.close()
        self.assertEqual(self.keys(), [])

    def test_it_lasts_as_long_as_its_policy(self) -> None:
        for hours, code in (23, "AccessDenied"), (25, "204"):
            self.assertEqual(
                self.post(start(self.signed_yesterday(hours, {"bucket": self.bucket})) + END), code
            )
        self.assertEqual(self.post(start(self.signed_yesterday(25)) + END), "AccessDenied")

    def test_a_field_can_be_repeated_with_the_same_value(self) -> None:
        form = self.signed("k", **{"Content-Type": "text/x"}) | {"content-type": "text/x"}
        self.assertEqual(self.post(start(form) + END), "204")
        self.assertEqual(self.s3.head_object(**self.at("k"))["ContentType"], "text/x")

    def test_names_need_no_quotes(self) -> None:
        data = start(self.signed("${filename}"), "name=file; filename=plain.txt").replace(b'"key"', b"key")
        self.assertEqual(self.post(data + b"text" + END), "204")
        self.assertEqual(self.read("plain.txt"), b"text")

    def test_its_file_is_streamed_and_may_be_followed_by_fields(self) -> None:
        after = b"\r\n--edge\r\nContent-Disposition: form-data; name=submit\r\n\r\nUpload" + END
        for size in 0, 16384, 4 * MIB, 16 * MIB + 1:
            body = Random(size).randbytes(size)
            self.assertEqual(self.post(start(self.signed("k")) + body + after), "204")
            self.assertTrue(self.read("k") == body)
            self.assertEqual(usage(self.bucket), (1, size))

    def test_a_file_of_the_wrong_size_or_cut_short_stores_nothing(self) -> None:
        form, before = start(self.signed("k", ["content-length-range", 20000, 30000])), pieces()
        for rest, code in [
            (bytes(19999) + END, "EntityTooSmall"),
            (bytes(30001) + END, "EntityTooLarge"),
            (bytes(25000), "MalformedPOSTRequest"),
        ]:
            self.assertEqual(self.post(form + rest), code)
        self.assertEqual(self.keys(), [])
        eventually("no piece is left behind", lambda: pieces() <= before)
        self.assertEqual(self.post(form + bytes(30000) + END), "204")

    def test_it_chooses_its_answer(self) -> None:
        form = start(self.signed("a&b", success_action_status="201"))
        status, document = self.gateway.send("POST", f"/{self.bucket}", form + END, KIND)
        self.assertEqual((status, b"<Key>a&amp;b</Key>" in document), (201, True))
        form = start(self.signed("a&b", success_action_redirect="http://localhost/done?x=1#top"))
        connection = self.gateway.connect()
        connection.request("POST", f"/{self.bucket}", form + END, KIND)
        response = connection.getresponse()
        self.assertEqual(response.status, 303)
        self.assertRegex(
            response.headers["Location"], rf"done\?x=1&bucket={self.bucket}&key=a%26b&etag=\w+#top$"
        )
        connection.close()


unittest.main(warnings="ignore")
