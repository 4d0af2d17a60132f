"""boto3 and pyarrow with their default settings. Usage: python_clients.py CHECK..., with a key in the environment."""

import hashlib
import io
import os
import random
import socket
import sys
import urllib.request

import boto3
import pyarrow
import pyarrow.dataset
import pyarrow.fs
import pyarrow.parquet
from botocore.config import Config
from botocore.exceptions import ClientError

# Without an endpoint, these clients would call AWS.
assert "://127.0.0.1:" in os.environ["AWS_ENDPOINT_URL"]
s3 = boto3.client("s3")
LOGS = {"Bucket": "logs"}
LARGE = random.Random(1).randbytes(17 << 20)
TABLE = pyarrow.table({"n": range(200_000), "day": [f"d {n % 3}" for n in range(200_000)]})


def refused(code, call, **arguments):
    try:
        call(**LOGS, **arguments)
    except ClientError as error:
        assert error.response["Error"]["Code"] == code, error
    else:
        raise AssertionError(f"{arguments} was accepted")


def body(key, **arguments):
    return s3.get_object(**LOGS, Key=key, **arguments)["Body"].read()


def write():
    s3.upload_fileobj(io.BytesIO(LARGE), "logs", "large", ExtraArgs={"Tagging": "a=b", "Metadata": {"m": "1"}})
    pyarrow.parquet.write_to_dataset(
        TABLE, "s3://logs/table", partition_cols=["day"], existing_data_behavior="delete_matching"
    )


def read():
    copy = io.BytesIO()
    s3.download_fileobj("logs", "large", copy)
    assert copy.getvalue() == LARGE
    part = s3.get_object(**LOGS, Key="large", Range="bytes=65000-9000000", ChecksumMode="ENABLED")
    assert part["Body"].read() == LARGE[65000:9000001] and "ChecksumCRC32" not in part
    assert pyarrow.dataset.dataset("s3://logs/table", partitioning="hive").to_table().sort_by("n") == TABLE


def checksums():
    for algorithm in ["CRC32", "SHA1", "SHA256"]:
        for data in [b"", b"0123456789" * 20_000]:
            sent = s3.put_object(**LOGS, Key="sum", Body=data, ChecksumAlgorithm=algorithm)[f"Checksum{algorithm}"]
            got = s3.get_object(**LOGS, Key="sum", ChecksumMode="ENABLED")
            assert (got["Body"].read(), got[f"Checksum{algorithm}"], got.get("ContentEncoding")) == (data, sent, None)


def copies():
    source, head = {**LOGS, "Key": "large"}, s3.head_object(**LOGS, Key="large")
    etag = s3.copy_object(**LOGS, Key="a b+é", CopySource=source)["CopyObjectResult"]["ETag"]
    copied = s3.head_object(**LOGS, Key="a b+é")
    listed = s3.list_objects_v2(**LOGS, Prefix="a b+")["Contents"][0]
    assert etag == head["ETag"] == copied["ETag"] == listed["ETag"] and copied["Metadata"] == {"m": "1"}
    assert s3.get_object_tagging(**LOGS, Key="a b+é")["TagSet"] == [{"Key": "a", "Value": "b"}]
    s3.copy({**LOGS, "Key": "a b+é"}, "logs", "in parts")
    summed = s3.copy_object(**LOGS, Key="summed", CopySource=source, ChecksumAlgorithm="SHA256")["CopyObjectResult"]
    assert summed["ETag"].strip('"') == hashlib.md5(LARGE).hexdigest() and summed["ChecksumSHA256"]
    assert body("a b+é") == body("in parts") == body("summed") == LARGE

    refused("InvalidRequest", s3.copy_object, Key="large", CopySource=source)
    refused("PreconditionFailed", s3.copy_object, Key="x", CopySource=source, CopySourceIfMatch="other")
    refused("PreconditionFailed", s3.copy_object, Key="summed", CopySource=source, IfNoneMatch="*")
    refused("NoSuchKey", s3.copy_object, Key="x", CopySource="logs/missing")
    refused("AccessDenied", s3.copy_object, Key="x", CopySource="results/any")
    s3.copy_object(
        **LOGS, Key="large", CopySource=source, MetadataDirective="REPLACE", ContentType="a/b", Metadata={"m": "1"}
    )
    assert s3.head_object(**LOGS, Key="large")["ContentType"] == "a/b" and body("large") == LARGE


def tags_and_refusals():
    s3.put_object(**LOGS, Key="t", Body=b"t", Tagging="k=%C3%A9+1")
    assert s3.get_object_tagging(**LOGS, Key="t")["TagSet"] == [{"Key": "k", "Value": "é 1"}]
    s3.put_object_tagging(**LOGS, Key="t", Tagging={"TagSet": [{"Key": key, "Value": ""} for key in "xy"]})
    assert s3.get_object(**LOGS, Key="t")["TagCount"] == 2
    s3.delete_object_tagging(**LOGS, Key="t")
    assert s3.get_object_tagging(**LOGS, Key="t")["TagSet"] == []
    refused("InvalidTag", s3.put_object, Key="t", Tagging="a=1&a=2")
    for asked in [{"ACL": "public-read"}, {"StorageClass": "GLACIER"}, {"ServerSideEncryption": "AES256"}]:
        refused("NotImplemented", s3.put_object, Key="t", **asked)
    refused("NotImplemented", s3.put_bucket_versioning, VersioningConfiguration={"Status": "Enabled"})
    refused("NotImplemented", s3.get_object_acl, Key="t")
    assert body("t") == b"t"


def listings():
    keys = [f"l/{name}" for name in ["a b", "a%2F", "a+b", "é/x", "\x01"]]
    for key in keys:
        s3.put_object(**LOGS, Key=key)
    for version in ["list_objects", "list_objects_v2"]:
        pages = s3.get_paginator(version).paginate(**LOGS, Prefix="l/", PaginationConfig={"PageSize": 2})
        assert list(pages.search("Contents[].Key")) == sorted(keys)
    upload = s3.create_multipart_upload(**LOGS, Key="open")["UploadId"]
    s3.upload_part(**LOGS, Key="open", UploadId=upload, PartNumber=3, Body=b"p")
    assert [it["UploadId"] for it in s3.list_multipart_uploads(**LOGS)["Uploads"]] == [upload]
    assert [it["PartNumber"] for it in s3.list_parts(**LOGS, Key="open", UploadId=upload)["Parts"]] == [3]
    s3.abort_multipart_upload(**LOGS, Key="open", UploadId=upload)
    assert len(s3.delete_objects(**LOGS, Delete={"Objects": [{"Key": key} for key in keys[:4]]})["Deleted"]) == 4


def presigned():
    signer = boto3.client("s3", config=Config(signature_version="s3v4"))
    url = signer.generate_presigned_url("put_object", {**LOGS, "Key": "a b+é.txt"})
    urllib.request.urlopen(urllib.request.Request(url, b"signed", method="PUT"))
    assert body("a b+é.txt") == b"signed"
    with urllib.request.urlopen(signer.generate_presigned_url("get_object", {**LOGS, "Key": "a b+é.txt"})) as reply:
        assert reply.read() == b"signed"


def virtual_hosts():
    # In place of a wildcard in DNS.
    resolve, port = socket.getaddrinfo, os.environ["AWS_ENDPOINT_URL"].rsplit(":", 1)[1]
    socket.getaddrinfo = lambda host, *rest: resolve("127.0.0.1" if host == "logs.s3.test" else host, *rest)
    hosted = boto3.client(
        "s3", endpoint_url=f"http://s3.test:{port}", config=Config(s3={"addressing_style": "virtual"})
    )
    hosted.put_object(**LOGS, Key="logs/hosted", Body=b"h")
    assert body("logs/hosted") == b"h" and hosted.list_objects_v2(**LOGS, Prefix="logs/")["KeyCount"] == 1


for check in sys.argv[1:]:
    globals()[check]()
