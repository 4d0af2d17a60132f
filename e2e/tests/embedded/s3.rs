use std::io::Write;
use std::time::Duration;

use ebb_e2e::embedded::Embedded;
use ebb_e2e::s3::{Client, Response, begin, finish, pattern, request};
use ebb_e2e::shell::{Run, until_true};
use ebb_e2e::site::{Site, nodes};
use rusty_s3::S3Action;
use serde_json::json;

const HOUR: Duration = Duration::from_secs(3600);

fn site() -> Embedded {
    Embedded::small(0, |_| ())
}

#[test]
fn objects_keep_their_keys_ranges_and_headers() {
    let site = site();
    let s3 = site.s3("logs");
    let keys = ["a", "a/", "a/b", "a//b", "/a/b", "https://example.org/x", "a b+é.txt"];
    keys.iter().for_each(|key| drop(s3.put(key, key).expect(200)));
    keys.iter().for_each(|key| assert_eq!(s3.get(key).expect(200).text(), *key));

    s3.send("PUT", "digits", &[("content-type", "text/csv"), ("x-amz-meta-owner", "me")], b"0123456789").expect(200);
    let head = s3.send("HEAD", "digits", &[], b"").expect(200).head;
    for header in
        ["content-type: text/csv", "x-amz-meta-owner: me", "content-length: 10", "781e5e245d69b566979b86e28d23f2c7"]
    {
        assert!(head.contains(header), "{head}");
    }
    let range = |key, range| s3.send("GET", key, &[("range", range)], b"");
    assert_eq!(range("digits", "bytes=-3").expect(206).text(), "789");
    assert_eq!(range("digits", "bytes=8-99").expect(206).text(), "89");
    range("digits", "bytes=10-").expect(416);
    s3.put("long", pattern(1, 3_000_000)).expect(200);
    assert!(range("long", "bytes=65000-2000000").expect(206).body == pattern(1, 3_000_000)[65_000..=2_000_000]);
    s3.send("GET", "digits", &[("if-none-match", "\"781e5e245d69b566979b86e28d23f2c7\"")], b"").expect(304);

    request("DELETE", &s3.url("DELETE", "digits", &[("annotation", "")]), &[], b"").refused("NotImplemented");
    request("PUT", &s3.url("PUT", "digits", &[("renameObject", "")]), &[], b"").refused("NotImplemented");
    request("PUT", &s3.url("PUT", "digits", &[]), &[("x-amz-copy-source", "logs/a")], b"").refused("AccessDenied");
    assert_eq!(s3.get("digits").expect(200).text(), "0123456789");

    s3.put("empty", "").expect(200);
    assert_eq!(s3.get("empty").expect(200).text(), "");
    s3.send("DELETE", "empty", &[], b"").expect(204);
    s3.get("empty").refused("NoSuchKey");
    s3.put(&"k".repeat(1025), "").refused("KeyTooLongError");
}

#[test]
fn a_body_that_is_short_or_altered_stores_nothing() {
    let site = site();
    let s3 = site.s3("logs");
    s3.send("PUT", "key", &[("content-md5", "AAAAAAAAAAAAAAAAAAAAAA==")], b"123456789").refused("BadDigest");
    s3.send("PUT", "key", &[("x-amz-checksum-crc32", "AAAAAA==")], b"123456789").refused("BadDigest");
    s3.send("PUT", "key", &[("x-amz-server-side-encryption", "AES256")], b"123456789").refused("NotImplemented");
    finish(begin("PUT", &s3.url("PUT", "key", &[]), &[], 6 << 30)).refused("EntityTooLarge");
    let mut short = begin("PUT", &s3.url("PUT", "key", &[]), &[], 500_000).unwrap();
    short.write_all(&pattern(1, 400_000)).unwrap();
    short.shutdown(std::net::Shutdown::Write).unwrap();
    assert_ne!(finish(Ok(short)).status, 200);
    s3.get("key").refused("NoSuchKey");
    s3.send("PUT", "key", &[("x-amz-checksum-crc32", "y/Q5Jg==")], b"123456789").expect(200);
}

#[test]
fn listings_are_in_byte_order_at_any_page_size() {
    let site = site();
    let s3 = site.s3("logs");
    let keys = ["a-b", "a.b/c", "a/b", "a/c/d", "a0"];
    keys.iter().for_each(|key| drop(s3.put(key, "").expect(200)));
    for (delimiter, expected) in [("", &keys[..]), ("/", &["a-b", "a.b/", "a/", "a0"])] {
        for (version, from, next) in
            [("2", "continuation-token", "NextContinuationToken"), ("1", "marker", "NextMarker")]
        {
            for size in ["1", "2", "1000"] {
                let mut listed = Vec::new();
                let mut token = Some(String::new());
                while let Some(after) = token {
                    let query = [("list-type", version), ("delimiter", delimiter), ("max-keys", size), (from, &after)];
                    let page = s3.list(&query[usize::from(version == "1")..]).expect(200);
                    let mut names = [page.all("Key"), page.all("Prefix")].concat();
                    names.sort();
                    listed.extend(names.into_iter().filter(|name| !name.is_empty()));
                    token = page.all(next).pop();
                }
                assert_eq!(listed, expected, "version {version}, size {size}");
            }
        }
    }
}

#[test]
fn of_sixteen_creations_through_two_nodes_one_wins() {
    let site = site();
    let pool = site.get("pool/lake");
    let clients: Vec<_> = nodes(&pool, "set", "Fundamental").iter().map(|node| site.s3_at("logs", node)).collect();
    let put = |writer: usize| {
        clients[writer % 2].send("PUT", "lock", &[("if-none-match", "*")], writer.to_string().as_bytes()).status
    };
    let statuses: Vec<_> = std::thread::scope(|scope| {
        Vec::from_iter((0..16).map(|writer| scope.spawn(move || put(writer))))
            .into_iter()
            .map(|it| it.join().unwrap())
            .collect()
    });
    let winner: usize = clients[2].get("lock").text().parse().unwrap();
    assert_eq!(statuses, Vec::from_iter((0..16).map(|writer| if writer == winner { 200 } else { 412 })));
}

#[test]
fn parts_may_be_sent_twice_and_never_after_an_abort() {
    let site = site();
    let s3 = site.s3("logs");
    let start = || {
        request("POST", s3.bucket.create_multipart_upload(Some(&s3.key), "big").sign(HOUR).as_str(), &[], b"")
            .all("UploadId")
            .remove(0)
    };
    let url = |id: &str, number| s3.url("PUT", "big", &[("uploadId", id), ("partNumber", number)]);
    let put = |id, number, body: &[u8]| {
        request("PUT", &url(id, number), &[], body).expect(200).head.split('"').nth(1).unwrap().to_string()
    };
    let complete = |id, etags: [&str; 2]| {
        let action = s3.bucket.complete_multipart_upload(Some(&s3.key), "big", id, etags.into_iter());
        request("POST", action.sign(HOUR).as_str(), &[], action.body().as_bytes())
    };

    let id = start();
    let aborted = start();
    let first = pattern(1, 5 << 20);
    let tail = put(&id, "2", b"tail");
    let replaced = put(&id, "1", b"small");
    complete(&id, [&replaced, &tail]).refused("EntityTooSmall");
    let head = put(&id, "1", &first);
    complete(&id, [&replaced, &tail]).refused("InvalidPart");
    assert_eq!(s3.list(&[("uploads", "")]).all("UploadId").len(), 2);
    assert_eq!(request("GET", &s3.url("GET", "big", &[("uploadId", &id)]), &[], b"").all("PartNumber"), ["1", "2"]);
    for _ in 0..2 {
        complete(&id, [&head, &tail]).expect(200);
        assert!(s3.get("big").expect(200).body == [&first[..], b"tail"].concat());
    }

    let mut late = begin("PUT", &url(&aborted, "1"), &[], 4).unwrap();
    late.write_all(b"la").unwrap();
    request("DELETE", &s3.url("DELETE", "big", &[("uploadId", &aborted)]), &[], b"").expect(204);
    let _ = late.write_all(b"te");
    finish(Ok(late)).refused("NoSuchUpload");
    assert_eq!(s3.list(&[("uploads", "")]).expect(200).all("UploadId"), [""; 0]);
}

#[test]
fn each_key_opens_only_what_it_should() {
    let site = site();
    let s3 = site.s3("logs");
    let pool_key = Client::new(&site.env(&[]), "scratch");
    s3.put("key", "secret").expect(200);
    let unsigned = s3.bucket.object_url("key");
    request("GET", unsigned.as_str(), &[], b"").refused("AccessDenied");
    request("GET", unsigned.as_str(), &[("authorization", &format!("AWS {}:c2ln", s3.key.key()))], b"")
        .refused("InvalidRequest");
    Client { key: site.s3("results").key, ..s3.clone() }.get("key").refused("AccessDenied");
    Client { key: rusty_s3::Credentials::new(s3.key.key(), "wrong"), ..s3.clone() }
        .get("key")
        .refused("SignatureDoesNotMatch");

    let field = |name| std::fs::read_to_string(site.path("pool/secrets/logs-s3-readonly").join(name)).unwrap();
    let reader = Client {
        key: rusty_s3::Credentials::new(field("AWS_ACCESS_KEY_ID"), field("AWS_SECRET_ACCESS_KEY")),
        ..s3.clone()
    };
    reader.get("key").expect(200);
    reader.put("key", "").refused("AccessDenied");
    reader.send("DELETE", "key", &[], b"").refused("AccessDenied");

    Client { key: s3.key.clone(), ..pool_key.clone() }.put("", "").refused("AccessDenied");
    pool_key.put("", "").expect(200);
    assert_eq!(
        site.aws("logs").args(["s3api", "list-buckets", "--query=Buckets[].Name", "--output=text"]).ok(),
        "logs\n"
    );
    ["a", "b"].iter().for_each(|key| drop(pool_key.put(key, "").expect(200)));
    pool_key.send("DELETE", "", &[], b"").refused("BucketNotEmpty");
    let batch = r#"--delete={"Objects": [{"Key": "a"}, {"Key": "b"}]}"#;
    ebb_e2e::site::aws_with(std::process::Command::new("aws"), &site.env(&[]))
        .args(["s3api", "delete-objects", "--bucket=scratch", batch])
        .ok();
    pool_key.send("DELETE", "", &[], b"").expect(204);
    pool_key.get("a").refused("NoSuchBucket");
}

#[test]
fn trailers_of_every_algorithm_are_verified_and_a_url_expires() {
    let site = site();
    let s3 = site.s3("logs");
    let variables = site.env(&["logs"]);
    let key = format!("{}:{}", variables["AWS_ACCESS_KEY_ID"], variables["AWS_SECRET_ACCESS_KEY"]);
    let chunked = |algorithm: &str, data: &str, sum: &str| {
        let mut curl = std::process::Command::new("curl");
        curl.args([
            "-sS",
            "--noproxy",
            "*",
            "-XPUT",
            "--aws-sigv4",
            "aws:amz:us-east-1:s3",
            "--user",
            &key,
            "--data-binary",
            "@-",
        ]);
        curl.args(["-Hcontent-encoding: aws-chunked", "-Hx-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER"]);
        curl.arg(format!("-Hx-amz-decoded-content-length: {}", data.len()))
            .arg(format!("-Hx-amz-trailer: x-amz-checksum-{algorithm}"));
        let chunk = if data.is_empty() { String::new() } else { format!("{:x}\r\n{data}\r\n", data.len()) };
        let body = format!("{chunk}0\r\nx-amz-checksum-{algorithm}:{sum}\r\n\r\n");
        curl.args(["-w", "%{http_code}", &format!("{}/logs/{algorithm}", variables["AWS_ENDPOINT_URL"])]).fed(body)
    };
    // The published check values, of "123456789".
    let sums = [
        ("crc32", "y/Q5Jg=="),
        ("crc32c", "4waSgw=="),
        ("crc64nvme", "rosUhgp5mIg="),
        ("sha1", "98O8HYCOBHMq32eZZczDTKeuNEE="),
        ("sha256", "FeKw08M4keuw8e9gnsQZQgwg4yDOlMZfvIwzEkSOsiU="),
    ];
    for (algorithm, sum) in sums {
        let refusal = chunked(algorithm, "123456780", sum);
        assert!(refusal.contains("BadDigest") && refusal.ends_with("400"), "{refusal}");
        s3.get(algorithm).refused("NoSuchKey");
        assert_eq!(chunked(algorithm, "123456789", sum), "200");
        assert_eq!(s3.get(algorithm).expect(200).text(), "123456789");
        let header = (&*format!("x-amz-checksum-{algorithm}"), sum);
        s3.send("PUT", algorithm, &[header], b"other").refused("BadDigest");
        s3.send("PUT", algorithm, &[header], b"123456789").expect(200);
    }
    assert_eq!(chunked("crc32", "", "AAAAAA=="), "200");
    assert_eq!(s3.get("crc32").expect(200).text(), "");

    let url = s3.bucket.put_object(Some(&s3.key), "a b+é.txt").sign(Duration::from_secs(5));
    request("PUT", url.as_str(), &[], b"in time").expect(200);
    ebb_e2e::shell::until_true("it has expired", || request("PUT", url.as_str(), &[], b"in time").status == 403);
}

#[test]
fn plain_writes_to_one_key_from_64_writers_all_succeed() {
    const WRITERS: usize = 64;
    let site = site();
    let pool = site.get("pool/lake");
    let clients: Vec<_> = nodes(&pool, "set", "Fundamental").iter().map(|node| site.s3_at("logs", node)).collect();
    let s3 = &clients[0];
    // So many blocks are listed in a part row, which each copy has for itself and which must go with it.
    let large = pattern(0, 1_200_000);
    s3.put("source", &large).expect(200);
    let body = |writer: usize| pattern(writer as u64, 100 + writer);

    let write = |writer: usize| {
        let s3 = &clients[writer % clients.len()];
        s3.put("hot", body(writer)).expect(200);
        s3.send("PUT", "hot", &[("x-amz-copy-source", "logs/source")], b"").expect(200);
        s3.send("DELETE", "hot", &[], b"").expect(204);
        s3.put("hot", body(writer)).expect(200);
    };
    std::thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || write(writer));
        }
    });

    // The last write of all is some writer's last.
    let last = s3.get("hot").expect(200).body;
    assert!((0..WRITERS).any(|writer| last == body(writer)));
    assert!(clients.iter().all(|s3| s3.get("hot").body == last));
    site.until("dataset/logs", "counts both objects", |it| {
        it["status"]["objects"] == 2 && it["status"]["bytes"] == large.len() + last.len()
    });

    // One part row that was left behind would keep all of the source's bytes.
    s3.send("DELETE", "source", &[], b"").expect(204);
    s3.send("DELETE", "hot", &[], b"").expect(204);
    site.set("storage", "encodeAfter", serde_json::json!("0s"));
    let fundamental = nodes(&pool, "set", "Fundamental");
    until_true("their space has returned", || fundamental.iter().all(|node| site.segment_files(node).is_empty()));
}

#[test]
fn the_id_in_a_response_finds_its_request_in_the_logs_of_the_nodes_that_served_it() {
    let site = Embedded::with(&[("EBB_LOG", "ebb=debug")], |_| ());
    let mut pool = site.pool_manifest(0);
    pool["spec"]["storage"] = json!({"size": "10Gi", "blockSize": "64Ki", "segmentSize": "1Mi"});
    site.create(&pool);
    let s3 = site.s3("logs");
    let id_of = |response: Response| {
        let id = response.head.lines().find_map(|line| line.strip_prefix("x-amz-request-id: "));
        id.expect("every response has an id").to_uppercase()
    };
    // The data nodes take a segment's worth of blocks in turn, so all four get some.
    let put = id_of(s3.put("key", pattern(1, 5_000_000)).expect(200));
    let get = id_of(s3.get("key").expect(200));
    let refused = id_of(s3.get("absent").expect(404));
    assert!(put != get && get != refused);

    let status = site.get("pool/lake");
    let data_nodes = &status["status"]["nodes"].as_array().unwrap()[..4];
    let logs = Vec::from_iter(data_nodes.iter().map(|node| std::fs::read_to_string(site.log_of(node)).unwrap()));
    let nodes_that_log = |id: &str, text: &str| {
        let marked = format!("request{{id={id}}}");
        logs.iter().filter(|log| log.lines().any(|line| line.contains(&marked) && line.contains(text))).count()
    };
    assert_eq!(nodes_that_log(&refused, "status=404"), 1);
    assert_eq!(nodes_that_log(&put, "method=block.write"), 4);
    // The node that is asked may have a copy of every block.
    assert!(nodes_that_log(&get, "method=segment.read") >= 1);
}
