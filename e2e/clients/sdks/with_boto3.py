"""Copies s3://logs/greeting to s3://logs/boto3, and prints the bucket's keys. It sets nothing."""

import os

import boto3

# Without an endpoint, the client would call AWS.
assert os.environ["AWS_ENDPOINT_URL"]
s3 = boto3.client("s3")
greeting = s3.get_object(Bucket="logs", Key="greeting")["Body"].read()
s3.put_object(Bucket="logs", Key="boto3", Body=greeting)
for entry in s3.list_objects_v2(Bucket="logs")["Contents"]:
    print(entry["Key"])
