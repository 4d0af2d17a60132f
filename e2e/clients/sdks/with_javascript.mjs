// Copies s3://logs/greeting to s3://logs/javascript, and prints the bucket's keys. It sets nothing.

import assert from "node:assert";
import console from "node:console";
import process from "node:process";

import { S3 } from "@aws-sdk/client-s3";

// Without an endpoint, the client would call AWS.
assert(process.env.AWS_ENDPOINT_URL);
const s3 = new S3();
const greeting = await s3.getObject({ Bucket: "logs", Key: "greeting" });
await s3.putObject({ Bucket: "logs", Key: "javascript", Body: await greeting.Body.transformToByteArray() });
const listing = await s3.listObjectsV2({ Bucket: "logs" });
for (const entry of listing.Contents) {
  console.log(entry.Key);
}
