"""Gateways that race and are killed, and the collector against readers."""

import hashlib
import http.client
import threading
import time
import unittest
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from random import Random
from typing import Any

from botocore.exceptions import BotoCoreError, ClientError
from harness import (
    MIB,
    Gateway,
    User,
    admin,
    code_of,
    eventually,
    paged,
    pieces,
    stored,
    unique,
    upload,
    usage,
)
from urllib3.exceptions import HTTPError

OPTIONS = {"s3_gc_grace": "4", "s3_index_shards": "2"}
KILLS = 12
# The acknowledged requests of each kind, at the least.
ENOUGH = 25
CUT_OFF = BotoCoreError, HTTPError, http.client.HTTPException, ConnectionError


def parts_of(seed: int) -> list[bytes]:
    random = Random(seed)
    sizes = random.choices([[0], [3000], [40000], [300000], [5 * MIB, 70000]], [2, 15, 15, 7, 1])[0]
    return [random.randbytes(size) for size in sizes]


def checked(answer: Any) -> str:
    """The seed of an object, whose body must be all that this seed gives."""
    seed = str(answer["Metadata"]["seed"])
    assert answer["Body"].read() == b"".join(parts_of(int(seed))), f"the body of {seed} is wrong"
    return seed


def observe(s3: Any, where: dict[str, str]) -> str | None:
    try:
        return checked(s3.get_object(**where))
    except s3.exceptions.NoSuchKey:
        return None


def act(s3: Any, kind: str, where: dict[str, str], seed: int) -> None:
    metadata = {"seed": str(seed)}
    if kind == "put":
        s3.put_object(**where, Body=b"".join(parts_of(seed)), Metadata=metadata)
    elif kind == "complete":
        s3.complete_multipart_upload(**upload(s3, parts_of(seed), where, Metadata=metadata))
    else:
        s3.delete_object(**where)


class Races(unittest.TestCase):
    def test_puts_deletes_and_completions_through_gateways_that_are_killed(self) -> None:
        user, buckets = User(), [unique("plain"), unique("versioned")]
        gateways = [Gateway(**OPTIONS), Gateway(**OPTIONS)]
        clients = [gateway.client(user) for gateway in gateways]
        for bucket in buckets:
            clients[0].create_bucket(Bucket=bucket)
        clients[1].put_bucket_versioning(Bucket=buckets[1], VersioningConfiguration={"Status": "Enabled"})
        admin("quota", "set", "--bucket", buckets[1], "--max-size", "1T")
        done, counts = threading.Event(), Counter[str]()

        def work(worker: int) -> None:
            random = Random(worker)
            # Of its own key a worker knows the last acknowledged state, and those that may yet come about.
            own = {"Bucket": buckets[worker % 2], "Key": f"own{worker}"}
            known: str | None = None
            doubtful = set[str | None]()
            while not done.is_set():
                shared = {"Bucket": random.choice(buckets), "Key": f"shared{random.randrange(3)}"}
                where, kind = (
                    random.choice([own, shared, shared]),
                    random.choice(["put", "delete", "complete"]),
                )
                seed, acknowledged = random.getrandbits(48), False
                state = None if kind == "delete" else str(seed)
                try:
                    act(random.choice(clients), kind, where, seed)
                    counts[kind] += 1
                    acknowledged, known = True, state if where is own else known
                    seen = observe(random.choice(clients), where)
                    assert where is shared or seen in doubtful | {known}, f"{own} is {seen}, not {known}"
                except (*CUT_OFF, ClientError) as error:
                    # On a busy machine a write can outlast its short grace.
                    if isinstance(error, ClientError) and error.response["Error"]["Code"] != "RequestTimeout":
                        raise
                    counts["cut off"] += 1
                    if where is own and not acknowledged:
                        doubtful.add(state)

        with ThreadPoolExecutor(6) as threads:
            workers = [threads.submit(work, worker) for worker in range(6)]
            try:
                kills = 0
                while kills < KILLS or min(counts[kind] for kind in ("put", "delete", "complete")) < ENOUGH:
                    if any(worker.done() for worker in workers):
                        break
                    time.sleep(Random(kills).uniform(0.2, 1))
                    victim, gateways[kills % 2] = gateways[kills % 2], Gateway(**OPTIONS)
                    clients[kills % 2] = gateways[kills % 2].client(user)
                    victim.kill()
                    kills += 1
            finally:
                done.set()
        for worker in workers:
            worker.result()
        self.assertGreater(counts["cut off"], 0)
        for bucket in buckets:
            self.check_and_delete(clients[0], bucket)
        self.assertEqual(admin("user", "info", user.name)["stats"], {"size": 0, "num_objects": 0})
        eventually("only the catalog is left", lambda: stored() == {"catalog"})
        for gateway in gateways:
            gateway.kill()

    def check_and_delete(self, s3: Any, bucket: str) -> None:
        versions = paged(s3, "list_object_versions", ["Versions"], 20, Bucket=bucket)
        for row in versions:
            answer = s3.get_object(Bucket=bucket, Key=row["Key"], VersionId=row["VersionId"])
            self.assertEqual((answer["ETag"], answer["ContentLength"]), (row["ETag"], row["Size"]))
            checked(answer)
        current = {
            row["Key"]: row["ETag"] for row in paged(s3, "list_objects_v2", ["Contents"], Bucket=bucket)
        }
        self.assertEqual(current, {row["Key"]: row["ETag"] for row in versions if row["IsLatest"]})
        parts = [
            part
            for row in paged(s3, "list_multipart_uploads", ["Uploads"], 2, Bucket=bucket)
            for part in paged(
                s3, "list_parts", ["Parts"], Bucket=bucket, Key=row["Key"], UploadId=row["UploadId"]
            )
        ]
        self.assertEqual(usage(bucket), (len(versions), sum(row["Size"] for row in versions + parts)))
        for row in paged(s3, "list_object_versions", ["Versions", "DeleteMarkers"], Bucket=bucket):
            s3.delete_object(Bucket=bucket, Key=row["Key"], VersionId=row["VersionId"])
        s3.delete_bucket(Bucket=bucket)

    def test_a_put_and_the_deletion_of_its_bucket_never_both_succeed(self) -> None:
        user, gateways = User(), [Gateway(**OPTIONS), Gateway(**OPTIONS)]
        writer, deleter = (gateway.client(user) for gateway in gateways)
        where = {"Bucket": unique("contested"), "Key": "k"}
        with ThreadPoolExecutor(1) as thread:
            for turn in range(20):
                writer.create_bucket(Bucket=where["Bucket"])
                deleted = thread.submit(code_of, deleter.delete_bucket, Bucket=where["Bucket"])
                time.sleep(turn / 400)
                outcome = code_of(writer.put_object, **where, Body=b"x"), deleted.result()
                self.assertIn(outcome, [("OK", "BucketNotEmpty"), ("NoSuchBucket", "OK")])
                if outcome[0] == "OK":
                    self.assertEqual(deleter.get_object(**where)["Body"].read(), b"x")
                    deleter.delete_object(**where)
                    deleter.delete_bucket(Bucket=where["Bucket"])
        for gateway in gateways:
            gateway.kill()

    def test_a_slow_reader_outlasts_the_grace_of_its_deleted_object(self) -> None:
        gateway, bucket = Gateway(s3_gc_grace="8"), unique("reader")
        s3, body = gateway.client(User()), Random(0).randbytes(40 * MIB)
        s3.create_bucket(Bucket=bucket)
        before = pieces()
        s3.put_object(Bucket=bucket, Key="read", Body=body)
        of_read = pieces() - before
        s3.put_object(Bucket=bucket, Key="unread", Body=bytes(20000))
        of_unread = pieces() - before - of_read
        self.assertEqual((len(of_read), len(of_unread)), (10, 1))
        stream = s3.get_object(Bucket=bucket, Key="read")["Body"]
        for key in "read", "unread":
            s3.delete_object(Bucket=bucket, Key=key)
        s3.delete_bucket(Bucket=bucket)
        eventually("what was deleted later has been freed", lambda: not pieces() & of_unread)
        admin("gc")
        self.assertLessEqual(of_read, pieces())
        self.assertEqual(hashlib.sha256(stream.read()).digest(), hashlib.sha256(body).digest())
        eventually("the rest is freed too", lambda: stored() == {"catalog"})
        gateway.kill()


unittest.main(warnings="ignore")
