use std::fs;

use ebb_e2e::embedded::Embedded;
use ebb_e2e::job::{assert_failure, assert_output, job};
use ebb_e2e::shell::{Run, repository, signal, until};
use ebb_e2e::site::{Site, condition, nodes, text};
use rustix::process::Signal;
use serde_json::json;

fn numbers(site: &Embedded) -> String {
    let lines: String = (0..600_000).map(|number| format!("{number}\n")).collect();
    site.s3("logs").put("numbers", &lines).expect(200);
    lines
}

#[test]
fn every_line_comes_once_and_whole_whatever_its_ending_or_length() {
    let site = Embedded::small(0, |_| ());
    let s3 = site.s3("logs");
    let long = "x".repeat(7_000_000);
    let objects =
        ["a\nb\r\nc\r\r\nlast".to_string(), String::new(), "\n".into(), format!("short\n{long}\nafter {long}")];
    objects.iter().zip(0..).for_each(|(object, key)| drop(s3.put(&format!("lines/{key}"), object).expect(200)));
    let run = |input, output: &str| {
        site.ebb(&[
            "run",
            "--input",
            input,
            "--output",
            &format!("s3://results/{output}/"),
            "--name",
            output,
            "--workers=8",
            "--",
            "cat",
        ])
    };
    run("s3://logs/lines/", "lines").ok();
    assert_output(&site, "lines", &format!("a\nb\nc\nlast\n\n{}\n", objects[3]));
    s3.put("few/records", "1\n2\n3\n").expect(200);
    run("s3://logs/few/", "few").ok();
    assert_output(&site, "few", "1\n2\n3\n");
    run("s3://logs/nothing/", "nothing").ok();
    assert_eq!(site.s3("results").list(&[("prefix", "nothing/")]).all("Key"), ["nothing/_SUCCESS"]);
    site.ebb(&["run", "--input=s3://logs", "--output=s3://results/lines/", "--", "cat"]).refuses("", "must be empty");
}

#[test]
fn each_record_counts_once_through_killed_workers_and_a_lost_node() {
    let site = Embedded::small(1, |_| ());
    let lines = numbers(&site);
    site.encode();
    // Each run writes all of its output, and then waits for a rate token before it ends and can commit.
    let tickets = site.path("tickets");
    let waiting = site.path("waiting");
    [&tickets, &waiting].iter().for_each(|dir| fs::create_dir(dir).unwrap());
    let script = format!(
        "cat; touch {0}/$PPID; until [ -e {1}/all ] || rm {1}/$PPID 2>/dev/null; do sleep 0.05; done",
        waiting.display(),
        tickets.display()
    );
    site.apply(&job("copy", &script, json!({"workers": 3, "commitInterval": "1ms", "backoffLimit": 10})));
    let launchers = || {
        let found = until("three runs wait", || {
            Some(fs::read_dir(&waiting).unwrap().flatten().collect::<Vec<_>>())
                .filter(|it| it.len() == 3)
                .ok_or("fewer do")
        });
        Vec::from_iter(found.iter().map(|file| file.file_name().to_str().unwrap().parse::<u32>().unwrap()))
    };

    let [committing, killed, paused] = launchers()[..] else { unreachable!() };
    fs::write(tickets.join(committing.to_string()), "").unwrap();
    site.until("datajob/copy", "has committed a run", |it| it["status"]["blocks"]["done"] != 0);
    signal(killed, Signal::KILL);
    // Its feeder stops renewing its claim, so another run takes the same split.
    let feeder = feeder_of(paused);
    signal(feeder, Signal::STOP);
    site.destroy(&nodes(&site.get("pool/lake"), "set", "Fundamental")[..1]);
    fs::write(tickets.join("all"), "").unwrap();
    site.until("datajob/copy", "has been taken over", |it| {
        it["status"]["blocks"]["done"] == it["status"]["blocks"]["total"]
    });
    signal(feeder, Signal::CONT);
    assert_output(&site, "copy", &lines);
}

/// The process that shares a folder with this launcher.
pub fn feeder_of(launcher: u32) -> u32 {
    let command = |pid: u32| fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    let wanted = format!("\0feed\0--dir\0{}\0", command(launcher).split('\0').nth(4).unwrap());
    let mut pids = fs::read_dir("/proc").unwrap().filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok());
    pids.find(|&pid| command(pid).contains(&wanted)).unwrap()
}

#[test]
fn a_job_goes_on_after_everything_restarts_and_keeps_its_input() {
    let mut site = Embedded::small(0, |_| ());
    let lines = numbers(&site);
    let gate = site.path("gate");
    let script = format!("cat; mkdir {0}.first 2>/dev/null || until [ -e {0} ]; do sleep 0.05; done", gate.display());
    site.apply(&job("copy", &script, json!({"workers": 2, "commitInterval": "1ms", "backoffLimit": 10})));
    site.until("datajob/copy", "has committed a run", |it| it["status"]["blocks"]["done"].as_u64() > Some(0));
    site.s3("logs").put("numbers", "replaced\n").expect(200);
    site.pull_plug();
    site.resume();
    fs::write(gate, "").unwrap();
    assert_output(&site, "copy", &lines);
}

#[test]
fn a_failure_says_why_and_publishes_nothing() {
    let site = Embedded::small(0, |_| ());
    numbers(&site);
    let failures = [
        (
            job("exits", "cat; echo no luck >&2; exit 7", json!({})),
            &["status: 7", "no luck", "s3://logs/numbers at byte"][..],
        ),
        (job("stops", "head -n 1", json!({})), &["without reading all of its input"]),
        (job("missing", "", json!({"command": ["no-such-program"]})), &["cannot start \"no-such-program\""]),
        (job("slow", "sleep 1000", json!({"activeDeadlineSeconds": 1})), &["activeDeadlineSeconds"]),
        (job("next", "cat", json!({"after": ["exits"]})), &["the job exits failed"]),
    ];
    failures.iter().for_each(|(job, _)| site.apply(job));
    for (job, causes) in failures {
        assert_failure(&site, text(&job["metadata"]["name"]), causes);
    }
    assert_eq!(site.s3("results").list(&[]).expect(200).all("Key"), [""; 0]);
}

#[test]
fn jobs_chain_suspend_and_expire() {
    let site = Embedded::small(0, |_| ());
    let lines = numbers(&site);
    let first = |suspend| job("first", "grep 99999 || true", json!({"suspend": suspend}));
    site.apply(&first(true));
    site.apply(&job("second", "cat", json!({"after": ["first"], "input": {"dataset": "results", "prefix": "first/"}})));
    site.until("datajob/second", "waits", |it| condition(it, "Admitted")["reason"] == "WaitingForJob");
    site.until("datajob/first", "is suspended", |it| condition(it, "Admitted")["reason"] == "Suspended");
    site.apply(&first(false));
    assert_output(
        &site,
        "second",
        &String::from_iter(lines.split_inclusive('\n').filter(|line| line.contains("99999"))),
    );

    site.ebb(&["run", "-f"]).arg(repository().join("examples/word-count.yaml")).ok();
    assert_output(&site, "words", &lines.replace('\n', " 1\n"));

    site.apply(&job("brief", "wc -l", json!({"ttlSecondsAfterFinished": 0})));
    until("it has gone", || {
        if site.ebb(&["status", "job/brief"]).finish(b"").status.success() { Err("it has not") } else { Ok(()) }
    });
    let counts = site.ebb(&["cat", "-r", "s3://results/brief"]).ok();
    assert_eq!(counts.lines().map(|count| count.trim().parse::<u64>().unwrap()).sum::<u64>(), 600_000);
}

#[test]
fn a_failed_job_resumes_with_what_it_had_committed() {
    let site = Embedded::small(0, |_| ());
    let lines = numbers(&site);
    let seen = site.path("seen");
    let fixed = site.path("fixed");
    let script =
        format!("tee -a {0} && {{ [ -e {1} ] || [ $(wc -c < {0}) -lt 1000000 ]; }}", seen.display(), fixed.display());
    site.apply(&job("copy", &script, json!({"workers": 1, "commitInterval": "1ms"})));
    assert!(assert_failure(&site, "copy", &["status: 1"])["status"]["blocks"]["done"] != 0);
    fs::write(fixed, "").unwrap();
    site.ebb(&["run", "--resume", "copy"]).ok();
    assert_output(&site, "copy", &lines);
    assert!(fs::metadata(seen).unwrap().len() < lines.len() as u64 + 900_000);
    site.ebb(&["run", "--resume", "copy"]).refuses("", "has not failed");
}
