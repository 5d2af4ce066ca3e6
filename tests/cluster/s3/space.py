"""Bodies that are kept in the index count in the pool's usage."""

import json
import unittest
from typing import Any

from harness import POOL, WithBucket, eventually, spirula, unique


def pool_stats() -> Any:
    return next(pool for pool in json.loads(spirula("df", "-f", "json"))["pools"] if pool["name"] == POOL)[
        "stats"
    ]


class Inline(WithBucket):
    def test_small_bodies_count_in_df_and_against_the_pools_quota(self) -> None:
        for key in "a", "b":
            self.s3.put_object(**self.at(key), Body=bytes(10000))
        eventually("df counts them", lambda: pool_stats()["stored"] == 20000)
        limit = "osd", "pool", "set-quota", POOL, "max_bytes"
        spirula(*limit, "15000")
        self.addCleanup(spirula, *limit, "0")
        eventually("puts are refused", lambda: self.raw("PUT", "/empty") == "QuotaExceeded")
        self.s3.delete_object(**self.at("a"))
        eventually("df has only the other", lambda: pool_stats()["stored"] == 10000)
        eventually("it has room again", lambda: self.raw("PUT", "/empty") == "200")

    def test_under_a_quota_on_objects_each_body_is_one(self) -> None:
        limit = "osd", "pool", "set-quota", POOL, "max_objects"
        spirula(*limit, "20")
        eventually("puts are refused", lambda: self.raw("PUT", unique("/k"), b"x") == "QuotaExceeded")
        spirula(*limit, "0")
        eventually("it has room again", lambda: self.raw("PUT", "/empty") == "200")


unittest.main(warnings="ignore")
