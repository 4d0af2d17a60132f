//! Follows the README's steps for a cluster on the embedded pool, which checks resources by the same rules.

use std::fs;

use ebb_e2e::embedded::Embedded;
use ebb_e2e::shell::{Run, repository};
use ebb_e2e::site::{Site, holds};

/// The code blocks in `language` of the README's section on installing.
fn code_blocks(language: &str) -> Vec<String> {
    let readme = fs::read_to_string(repository().join("README.md")).unwrap();
    let section = readme.split("\n## ").find(|section| section.starts_with("Install it on a cluster")).unwrap();
    let blocks = section.split("```").skip(1).step_by(2);
    blocks.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).map(String::from).collect()
}

/// Runs `ebb` where the reader does, and returns what it prints.
fn ebb(site: &Embedded, arguments: &[&str], input: &str) -> String {
    site.ebb(arguments).current_dir(repository()).fed(input)
}

/// The resources that a kubectl command names.
fn resources<'a>(arguments: &[&'a str]) -> Vec<&'a str> {
    arguments.iter().copied().filter(|argument| !argument.starts_with('-')).collect()
}

/// Does what one line of the README says, with `ebb` in place of kubectl, and returns what it prints.
fn follow(site: &Embedded, line: &str) -> String {
    let (input, command) = match line.split_once("' | ") {
        Some((echo, command)) => (format!("{}\n", echo.strip_prefix("echo '").unwrap()), command),
        None => (String::new(), line),
    };
    let words = Vec::from_iter(command.split_whitespace());
    match words.as_slice() {
        ["ebb", arguments @ ..] => ebb(site, arguments, &input),
        ["kubectl", "apply", ..] => ebb(site, &words[1..], &input),
        ["kubectl", "delete", arguments @ ..] => {
            resources(arguments).into_iter().map(|resource| ebb(site, &["delete", resource], "")).collect()
        }
        ["kubectl", "wait", "--for=condition=Ready", arguments @ ..] => {
            for resource in resources(arguments) {
                site.until(resource, "is ready", |it| holds(it, "Ready"));
            }
            String::new()
        }
        // These install Ebb, which the embedded pool does not need.
        [] | ["cargo" | "make" | "kind" | "helm", ..] => String::new(),
        _ => panic!("this test cannot follow `{line}`"),
    }
}

#[test]
fn the_readmes_steps_lead_through_the_trial_to_the_pool_of_three_machines() {
    let site = Embedded::empty();
    let steps = code_blocks("sh").concat();
    let output: String = steps.lines().map(|line| follow(&site, line)).collect();
    for part in ["ERROR out of paper\n", "storagepool/lake  2+1", "data    ●●", "lake-2", "datajob/errors  "] {
        assert!(output.contains(part), "{part:?} is not in {output}");
    }
    assert_eq!(site.get("pool/lake")["spec"]["nodes"]["failureDomain"], "kubernetes.io/hostname");
}

#[test]
fn the_readme_shows_its_example_as_the_file_has_it() {
    let without_comments =
        |text: &str| Vec::from_iter(text.lines().filter(|line| !line.starts_with('#')).map(String::from));
    let file = fs::read_to_string(repository().join("examples/three-machines.yaml")).unwrap();
    assert_eq!(without_comments(&code_blocks("yaml").concat()), without_comments(&file));
}
