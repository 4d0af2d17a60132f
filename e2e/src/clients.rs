//! Other people's clients, as `e2e/cluster/install` leaves them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::shell::{Run, repository};

pub fn cached(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("EBB_CACHE").expect("EBB_CACHE is not set: run these tests through make")).join(path)
}

/// Gives `command` these variables, and no settings of the developer's.
pub fn isolated(mut command: Command, variables: &HashMap<String, String>) -> Command {
    for name in
        ["AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_CA_BUNDLE", "http_proxy", "HTTP_PROXY", "https_proxy", "HTTPS_PROXY"]
    {
        command.env_remove(name);
    }
    command.envs(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"].map(|name| (name, "/dev/null")));
    command.env("AWS_EC2_METADATA_DISABLED", "true").envs(variables);
    command
}

/// Runs `checks` from `python_clients.py`. `python` is the interpreter of the cache.
pub fn check_python(python: Command, variables: &HashMap<String, String>, checks: &str) {
    isolated(python, variables).arg(repository().join("e2e/clients/python_clients.py")).args(checks.split(' ')).ok();
}

/// `hadoop fs`, where `/` is the root of the pool. `java` is a Java runtime.
pub fn hadoop(java: Command, variables: &HashMap<String, String>) -> Command {
    let mut command = isolated(java, variables);
    let path = std::env::join_paths([cached("hadoop/*"), repository().join("e2e/clients")]).unwrap();
    command.args(["-XX:TieredStopAtLevel=1", "-cp"]).arg(path).args(["org.apache.hadoop.fs.FsShell", "-fs"]);
    command.arg(variables["AWS_ENDPOINT_URL"].replace("http", "webhdfs"));
    command
}

/// A new certificate for `name`, such as `IP:127.0.0.1`, and its key. It is also left in `dir` as `crt`.
pub fn certificate(dir: &Path, name: &str) -> [String; 2] {
    let request =
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key -out crt -addext";
    Command::new("openssl").args(request.split(' ')).arg(format!("subjectAltName={name}")).current_dir(dir).ok();
    ["crt", "key"].map(|file| std::fs::read_to_string(dir.join(file)).unwrap())
}
