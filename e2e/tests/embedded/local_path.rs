//! The local path, from a node to the commands on its machine.

use std::fs;
use std::path::{Path, PathBuf};

use ebb_e2e::embedded::{Embedded, pid};
use ebb_e2e::job::{assert_failure, assert_output, job, paths};
use ebb_e2e::shell::until;
use ebb_e2e::site::{Site, condition, nodes, text};
use serde_json::{Value, json};

use crate::jobs::feeder_of;

/// Lines that differ from those of any other `name`.
fn lines(name: &str, count: u32) -> String {
    (0..count).map(|number| format!("{name} {number}\n")).collect()
}

/// The bytes that a process has written to its files and pipes.
fn written_by(process: u32) -> usize {
    let counters = fs::read_to_string(format!("/proc/{process}/io")).unwrap();
    counters.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse().ok()).unwrap()
}

fn socket_of(node: &Value) -> PathBuf {
    Path::new(text(&node["dir"])).join("local/node.sock")
}

#[test]
fn a_node_writes_plain_lines_to_the_command_and_the_feeder_decodes_from_where_they_end() {
    let site = Embedded::small(0, |spec| spec["storage"] = json!({"size": "10Gi"}));
    let s3 = site.s3("logs");
    let plain = lines("plain", 3_000_000);
    s3.put("plain/lines", &plain).expect(200);
    let gate = site.path("gate");
    let script = format!("wc -l; echo $PPID > {0}.launcher; until [ -e {0} ]; do sleep 0.05; done", gate.display());
    let input = |prefix| json!({"dataset": "logs", "prefix": prefix});
    site.apply(&job("count", &script, json!({"input": input("plain/"), "workers": 1})));

    let launcher = until("the command has read all", || {
        fs::read_to_string(gate.with_extension("launcher")).unwrap_or_default().trim().parse()
    });
    let through_feeder = written_by(feeder_of(launcher));
    assert!(through_feeder < plain.len() / 2, "the feeder has written {through_feeder} of {} bytes", plain.len());
    fs::write(gate, "").unwrap();
    assert_eq!(paths(&assert_output(&site, "count", "3000000\n")), ["Local"]);

    let early = lines("early", 200_000);
    let late = lines("late", 100_000);
    let expected = format!("{early}windows\n{late}unended\n");
    s3.put("returns/lines", format!("{early}windows\r\n{late}unended")).expect(200);
    s3.put("unended/lines", expected.trim_end()).expect(200);
    for name in ["returns", "unended"] {
        site.apply(&job(name, "cat", json!({"input": input(name), "workers": 1})));
        assert_eq!(paths(&assert_output(&site, name, &expected)), ["Local"]);
    }
}

#[test]
fn a_bad_object_does_not_spoil_the_good_one_that_ends_in_the_same_reply() {
    let site = Embedded::small(0, |spec| spec["storage"] = json!({"size": "10Gi"}));
    // Several have one home, and so share a split. Each is longer than a reply, which ends within one of its records.
    let records = |name| String::from_iter((0..6000).map(|number| format!("{name:>49} {number:>49}\n")));
    let mut expected = String::new();
    for name in 0..12 {
        site.s3("logs").put(&format!("{name:02}-good"), records(name)).expect(200);
        site.s3("logs").put(&format!("{name:02}-short"), "less than a record").expect(200);
        expected += &records(name);
    }
    let input = json!({"dataset": "logs", "records": {"format": "FixedSize", "size": 100}});
    let spec = json!({"input": input, "workers": 1, "commitInterval": "1ms", "maxBadObjects": 24});
    site.apply(&job("copy", "cat", spec));
    let ended = assert_output(&site, "copy", &expected);
    assert_eq!(ended["status"]["badObjects"].as_array().map(Vec::len), Some(12), "{ended}");
}

#[test]
fn a_failure_names_the_object_near_which_the_command_gave_up() {
    let site = Embedded::small(0, |spec| spec["storage"] = json!({"size": "10Gi"}));
    site.s3("logs").put("lines", lines("line", 600_000)).expect(200);
    site.apply(&job("gives-up", "head -c 3000000 >/dev/null; exit 3", json!({"workers": 1})));
    let failed = assert_failure(&site, "gives-up", &["status: 3", "near s3://logs/lines at byte "]);
    let message = text(&condition(&failed, "Failed")["message"]);
    let offset: u64 = message.rsplit(' ').next().unwrap().parse().unwrap();
    assert!((3_000_000..5_000_000).contains(&offset), "{message}");
}

#[test]
fn workers_that_find_no_socket_use_tls_and_the_status_says_so() {
    let site = Embedded::small(0, |_| ());
    let all = lines("line", 300_000);
    site.s3("logs").put("lines", &all).expect(200);
    for node in nodes(&site.get("pool/lake"), "set", "Fundamental") {
        fs::remove_file(socket_of(node)).unwrap();
    }
    site.apply(&job("copy", "cat", json!({})));
    assert_eq!(paths(&assert_output(&site, "copy", &all)), ["TLS"]);
}

#[test]
fn a_node_that_dies_while_it_writes_to_a_command_costs_that_run_and_no_record() {
    let site = Embedded::small(1, |spec| spec["storage"] = json!({"size": "10Gi"}));
    let all = lines("line", 6_000_000);
    site.s3("logs").put("lines", &all).expect(200);
    let pool = site.get("pool/lake");
    let pids = Vec::from_iter(nodes(&pool, "set", "Fundamental").into_iter().map(|node| pid(node).to_string()));
    // After each burst of input, the first run holds the nodes still, and kills the one that has its input pipe open.
    let script = format!(
        r#"[ -e {killed} ] && exec cat
        input=$(readlink /proc/$$/fd/0)
        for burst in $(seq 30); do
            head -c 2000000
            kill -STOP {nodes}
            writer=
            for node in {nodes}; do
                if ls -l /proc/$node/fd | grep -qF "$input"; then writer=$node; else kill -CONT $node; fi
            done
            [ -n "$writer" ] && touch {killed} && kill -KILL $writer && break
        done
        exec cat"#,
        killed = site.path("killed").display(),
        nodes = pids.join(" "),
    );
    site.apply(&job("copy", &script, json!({"workers": 1})));
    assert_eq!(assert_output(&site, "copy", &all)["status"]["failures"], 0);
    assert!(site.path("killed").exists(), "no node was caught while it wrote");
}
