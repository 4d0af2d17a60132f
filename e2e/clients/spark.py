"""Spark over s3a and WebHDFS, with a key and a token in the environment."""

import os
import sys

import boto3
from pyspark.sql import SparkSession

endpoint = os.environ["AWS_ENDPOINT_URL"]
builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
builder.config("spark.driver.host", "127.0.0.1").config("spark.driver.extraClassPath", sys.argv[1] + "/*")
builder.config("spark.hadoop.fs.s3a.endpoint", endpoint).config("spark.hadoop.fs.s3a.path.style.access", "true")
spark, s3 = builder.getOrCreate(), boto3.client("s3")
webhdfs = endpoint.replace("http", "webhdfs") + "/logs"

for name, root in [("s3a", "s3a://logs"), ("webhdfs", webhdfs)]:
    for rows in [300_000, 200_000]:
        spark.range(rows).selectExpr("id", "id % 3 as day").write.mode("overwrite").partitionBy("day").parquet(
            f"{root}/{name}"
        )
    for reader in ["s3a://logs", webhdfs]:
        assert spark.read.parquet(f"{reader}/{name}").groupBy().sum("id").first()[0] == sum(range(200_000))
    listed = s3.list_objects_v2(Bucket="logs", Prefix=name + "/")["Contents"]
    assert not [it for it in listed if "_temporary" in it["Key"]], listed
    assert f"{name}/_SUCCESS" in [it["Key"] for it in listed]
    for it in listed:
        tags = [call(Bucket="logs", Key=it["Key"])["ETag"] for call in (s3.head_object, s3.get_object)]
        assert tags == [it["ETag"]] * 2

lines = spark.sparkContext.textFile(f"{webhdfs}/lines", minPartitions=12)
assert lines.count() == 900_000
rdd = lines._jrdd.rdd()
while not rdd.dependencies().isEmpty():
    rdd = rdd.dependencies().head().rdd()
hosts = {rdd.preferredLocations(split).mkString(",") for split in rdd.partitions()}
assert len(hosts) > 1 and all(host.startswith("lake-") for host in hosts), hosts
