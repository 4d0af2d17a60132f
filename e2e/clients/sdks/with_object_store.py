"""Copies s3://logs/greeting to s3://logs/object_store, and prints the bucket's keys. It sets nothing.

obstore is Rust's object_store crate, with a binding for Python.
"""

import os

from obstore.store import S3Store

# Without an endpoint, the client would call AWS.
assert os.environ["AWS_ENDPOINT_URL"]
store = S3Store("logs")
greeting = store.get("greeting").bytes()
store.put("object_store", greeting)
for entry in store.list().collect():
    print(entry["path"])
