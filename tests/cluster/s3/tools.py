"""The AWS CLI, rclone, s3cmd and restic store a source tree and get it back, before and after an OSD is stopped."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from random import Random

from harness import MIB, Gateway, User, spirula, unique

gateway, user = Gateway(), User()
os.environ.update(
    AWS_ACCESS_KEY_ID=user.access,
    AWS_SECRET_ACCESS_KEY=user.secret,
    AWS_DEFAULT_REGION="us-east-1",
    RCLONE_CONFIG=os.devnull,
    RCLONE_CONFIG_S3_TYPE="s3",
    RCLONE_CONFIG_S3_PROVIDER="Other",
    RCLONE_CONFIG_S3_ENDPOINT=gateway.url,
    RCLONE_CONFIG_S3_ACCESS_KEY_ID=user.access,
    RCLONE_CONFIG_S3_SECRET_ACCESS_KEY=user.secret,
    RESTIC_PASSWORD="test",
)


def run(*words: str) -> str:
    return subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True).stdout


def aws(*words: str) -> str:
    return run("/usr/bin/aws", "--endpoint-url", gateway.url, "s3", *words)


def s3cmd(*words: str) -> str:
    hosts = f"--host={gateway.address}", f"--host-bucket={gateway.address}", "--no-ssl"
    keys = f"--access_key={user.access}", f"--secret_key={user.secret}"
    return run("s3cmd", f"--config={os.devnull}", *hosts, *keys, *words)


def restic(bucket: str, *words: str) -> None:
    run("restic", "--no-cache", "-r", f"s3:{gateway.url}/{bucket}/restic", *words)


def store() -> str:
    bucket = unique("tools")
    aws("mb", f"s3://{bucket}")
    aws("sync", "tree", f"s3://{bucket}/aws")
    run("rclone", "sync", "tree", f"s3:{bucket}/rclone")
    s3cmd("mb", f"s3://{bucket}-s3cmd")
    s3cmd("put", "tree/large + odd & named ü%.bin", f"s3://{bucket}-s3cmd")
    restic(bucket, "init")
    restic(bucket, "backup", "tree")
    return bucket


def check(bucket: str) -> None:
    assert aws("sync", "tree", f"s3://{bucket}/aws") == "", "a second sync found work to do"
    aws("sync", f"s3://{bucket}/aws", "synced")
    run("rclone", "check", "tree", f"s3:{bucket}/rclone")
    run("rclone", "check", "--download", "tree", f"s3:{bucket}/rclone")
    assert f"s3://{bucket}-s3cmd" in s3cmd("ls")
    s3cmd("get", "--force", f"s3://{bucket}-s3cmd/large + odd & named ü%.bin", "synced/")
    restic(bucket, "check", "--read-data")
    restic(bucket, "restore", "latest", "--target", "restored")
    for copy in "synced", "restored/tree":
        run("diff", "-r", "tree", copy)
        shutil.rmtree(copy)


with tempfile.TemporaryDirectory() as folder:
    source = os.environ.get("TREE") or Path(__file__).resolve().parents[3] / "services"
    os.chdir(folder)
    shutil.copytree(source, "tree")
    # Large enough for the AWS CLI to send it in parts.
    Path("tree/large + odd & named ü%.bin").write_bytes(Random(0).randbytes(9 * MIB))
    healthy = store()
    spirula("cluster", "stop", "osd.1", "--dir", os.path.dirname(os.environ["SPIRULA_CONF"]))
    check(healthy)
    check(store())
gateway.kill()
