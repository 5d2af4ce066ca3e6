"""What the stored cluster holds of S3: `stored.py store` puts it there, and `stored.py check` reads it."""

import sys

from harness import MIB, Gateway, User, code_of, paged, upload, usage

SMALL, LARGE, PARTS = b"inline", bytes(range(251)) * 400, [bytes(range(241)) * (5 * MIB // 240), b"tail"]
BUCKET = {"Bucket": "kept"}

gateway = Gateway(s3_index_shards="2")
s3 = gateway.client(User("keeper", "create" if sys.argv[1] == "store" else "info"))


def store() -> None:
    s3.create_bucket(**BUCKET)
    s3.put_object(**BUCKET, Key="small", Body=SMALL, Metadata={"colour": "blue"}, Tagging="kind=note")
    s3.put_bucket_versioning(**BUCKET, VersioningConfiguration={"Status": "Enabled"})
    s3.put_object(**BUCKET, Key="small", Body=b"newer")
    s3.put_object(**BUCKET, Key="gone", Body=LARGE, ChecksumAlgorithm="SHA256")
    s3.delete_object(**BUCKET, Key="gone")
    s3.complete_multipart_upload(**upload(s3, PARTS, BUCKET | {"Key": "parts/ü"}))
    upload(s3, [LARGE], BUCKET | {"Key": "unfinished"})


def read(key: str, **which: str) -> bytes:
    return bytes(s3.get_object(**BUCKET, Key=key, **which)["Body"].read())


def check() -> None:
    assert [row["Key"] for row in paged(s3, "list_objects_v2", ["Contents"], Bucket="kept")] == [
        "parts/ü",
        "small",
    ]
    assert (read("small"), read("small", VersionId="null")) == (b"newer", SMALL)
    first = BUCKET | {"Key": "small", "VersionId": "null"}
    assert s3.head_object(**first)["Metadata"] == {"colour": "blue"}
    assert s3.get_object_tagging(**first)["TagSet"] == [{"Key": "kind", "Value": "note"}]
    assert code_of(s3.get_object, **BUCKET, Key="gone") == "NoSuchKey"
    [hidden] = s3.list_object_versions(**BUCKET, Prefix="gone")["Versions"]
    assert read("gone", VersionId=hidden["VersionId"], ChecksumMode="ENABLED") == LARGE
    assert read("parts/ü") == b"".join(PARTS)
    assert usage("kept")[1] == sum(map(len, [SMALL, b"newer", LARGE, LARGE, *PARTS]))

    [started] = s3.list_multipart_uploads(**BUCKET)["Uploads"]
    which = BUCKET | {"Key": "unfinished", "UploadId": started["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": part["ETag"]} for part in s3.list_parts(**which)["Parts"]]
    s3.complete_multipart_upload(**which, MultipartUpload={"Parts": parts})
    assert read("unfinished") == LARGE


{"store": store, "check": check}[sys.argv[1]]()
gateway.process.terminate()
assert gateway.process.wait() == 0
