//! The ways in which clients reach a pool: from a pod with a Secret, under cert-manager's TLS, and through a Gateway.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use ebb_e2e::clients::{cached, certificate};
use ebb_e2e::kubernetes::{Kubernetes, client};
use ebb_e2e::shell::{Run, quietly, repository, until, until_true};
use ebb_e2e::site::{Site, aws_with, condition, holds, items, text};
use serde_json::{Value, json};

const GREETING: &str = "good morning\n";
const OUTSIDE_HOST: &str = "s3.example.org";

#[test]
#[ignore = "`make kubernetes-platforms` runs it"]
fn clients_reach_a_pool_from_pods_through_a_gateway_and_over_tls() {
    let site = Kubernetes::new(&["1", "n1", "n2", "n3"]);
    site.apply_examples("three-machines.yaml");
    site.ebb(&["cp", "-", "s3://logs/greeting"]).fed(GREETING);
    client("kubectl").args(["apply", "--server-side", "-f"]).arg(cached("neighbours/crds")).ok();
    client("kubectl").args(["wait", "--for=condition=Established", "-f"]).arg(cached("neighbours/crds")).ok();

    unchanged_programs_need_only_the_secret(&site);
    a_gateway_serves_the_pool_outside(&site);
    cert_managers_secret_is_served(&site);
}

fn unchanged_programs_need_only_the_secret(site: &Kubernetes) {
    // The pods borrow this machine's interpreters, which the `restricted` standard forbids.
    site.kubectl(&["label", "namespace", &site.namespace, "pod-security.kubernetes.io/enforce-"]).ok();
    let python = cached("python/bin/python");
    let sdks = cached("sdks");
    let programs = [
        ("boto3", vec![python.clone(), sdks.join("with_boto3.py")]),
        ("object_store", vec![python, sdks.join("with_object_store.py")]),
        ("go", vec![sdks.join("with_go")]),
        ("javascript", vec![sdks.join("node"), sdks.join("with_javascript.mjs")]),
    ];
    let mut keys = BTreeSet::from(["greeting"]);
    for (name, command) in programs {
        let listing = run_in_pod(site, &name.replace('_', "-"), &command);
        keys.insert(name);
        assert_eq!(BTreeSet::from_iter(listing.lines()), keys);
        assert_eq!(site.ebb(&["cat", &format!("s3://logs/{name}")]).ok(), GREETING);
    }
}

/// The folders of this machine that `program` needs: the cache, its own installation, and the system's libraries.
fn folders_for(program: &Path) -> BTreeSet<PathBuf> {
    let real_program = program.canonicalize().unwrap();
    let installation = real_program.ancestors().nth(2).unwrap();
    let system = ["/usr", "/lib", "/lib64", "/etc/ssl"].map(PathBuf::from);
    let own = [cached("").canonicalize().unwrap(), installation.into()];
    system.into_iter().chain(own).filter(|folder| folder.exists()).collect()
}

/// The stdout of `command`, which must succeed, in a pod whose settings come from the dataset's Secret.
fn run_in_pod(site: &Kubernetes, name: &str, command: &[PathBuf]) -> String {
    let mut volumes = Vec::new();
    let mut mounts = Vec::new();
    for (number, folder) in folders_for(&command[0]).iter().enumerate() {
        let volume = format!("folder-{number}");
        volumes.push(json!({"name": volume, "hostPath": {"path": folder}}));
        mounts.push(json!({"name": volume, "mountPath": folder, "readOnly": true}));
    }
    let container = json!({
        "name": "client",
        "image": "busybox:stable",
        "command": command,
        "envFrom": [{"secretRef": {"name": "logs-s3"}}],
        "env": [{"name": "AWS_EC2_METADATA_DISABLED", "value": "true"}, {"name": "NODE_NO_WARNINGS", "value": "1"}],
        "volumeMounts": mounts,
    });
    let spec = json!({"restartPolicy": "Never", "containers": [container], "volumes": volumes});
    site.apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec}));

    let status = until(&format!("the pod {name} ends"), || {
        let status = site.find(&["pod", name])["status"].take();
        if ["Succeeded", "Failed"].contains(&text(&status["phase"])) { Ok(status) } else { Err(status) }
    });
    let log = site.kubectl(&["logs", name]).ok();
    assert_eq!(status["phase"], "Succeeded", "{name}: {log}\n{status}");
    log
}

fn tls_secret(name: &str, fields: Value) -> Value {
    let metadata = json!({"name": name});
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "type": "kubernetes.io/tls", "stringData": fields})
}

/// The gateway is Traefik, with its default settings, on the machine of the test's clients.
fn a_gateway_serves_the_pool_outside(site: &Kubernetes) {
    let dir = tempfile::tempdir().unwrap();
    let [chain, key] = certificate(dir.path(), &format!("DNS:{OUTSIDE_HOST}"));
    site.apply(&tls_secret("s3-example-org", json!({"tls.crt": chain, "tls.key": key})));
    site.apply(&json!({
        "apiVersion": "gateway.networking.k8s.io/v1",
        "kind": "GatewayClass",
        "metadata": {"name": "traefik"},
        "spec": {"controllerName": "traefik.io/gateway-controller"},
    }));
    let options =
        ["--providers.kubernetesgateway", "--entrypoints.s3.address=127.0.0.1:443", "--global.checknewversion=false"];
    let _traefik = quietly(client(cached("bin/traefik")).args(options));
    site.kubectl(&["apply", "-f"]).arg(repository().join("examples/gateway.yaml")).ok();
    site.set("s3", "externalEndpoint", json!(format!("https://{OUTSIDE_HOST}")));

    let mut variables = until("the Secret names the gateway", || {
        let secret = site.secret("logs-s3");
        if secret.contains_key("EBB_EXTERNAL_ENDPOINT_URL") { Ok(secret) } else { Err("it does not") }
    });
    variables.insert("AWS_ENDPOINT_URL".into(), variables["EBB_EXTERNAL_ENDPOINT_URL"].clone());
    variables.insert("AWS_CA_BUNDLE".into(), dir.path().join("crt").display().to_string());
    let hosts = dir.path().join("hosts");
    fs::write(&hosts, format!("127.0.0.1 {OUTSIDE_HOST}\n")).unwrap();
    let aws = |arguments: &[&str]| {
        // Each client has a mount namespace of its own.
        let mut shell = client("sh");
        shell.args(["-ec", r#"mount --bind "$0" /etc/hosts; exec aws "$@""#]).arg(&hosts);
        let mut aws = aws_with(shell, &variables);
        aws.arg("s3").args(arguments);
        aws
    };
    until_true("the gateway routes", || aws(&["ls", "s3://logs"]).finish(b"").status.success());

    // This is large enough to go in parts, under a name that a proxy might rewrite.
    let body = GREETING.repeat(1_000_000);
    let object = "s3://logs/a folder/50% + é?#.txt";
    aws(&["cp", "-", object]).fed(&body);
    assert!(aws(&["cp", object, "-"]).ok() == body);
    assert!(site.ebb(&["cat", object]).ok() == body);
}

/// cert-manager's CRDs check the example. OpenSSL then stands in for its controller.
fn cert_managers_secret_is_served(site: &Kubernetes) {
    let example = fs::read_to_string(repository().join("examples/cert-manager.yaml")).unwrap();
    site.applier().fed(example.replace(".default.", &format!(".{}.", site.namespace)));
    let request = site.find(&["certificate/lake-tls"])["spec"].take();
    site.set("s3", "tls", json!({"secretRef": {"name": request["secretName"]}}));
    site.until("pool/lake", "waits", |pool| condition(pool, "Ready")["reason"] == "NoCertificate");

    let dir = tempfile::tempdir().unwrap();
    site.apply(&issue(dir.path(), &request));
    site.until("pool/lake", "is ready", |pool| holds(pool, "Ready"));
    let mut variables = until("the Secret has the CA", || {
        let secret = site.secret("logs-s3");
        if secret.contains_key("ca.crt") { Ok(secret) } else { Err("it has not") }
    });
    assert!(variables["AWS_ENDPOINT_URL"].starts_with("https://"));
    let bundle = dir.path().join("bundle");
    fs::write(&bundle, &variables["ca.crt"]).unwrap();
    variables.insert("AWS_CA_BUNDLE".into(), bundle.display().to_string());

    for style in ["path", "virtual"] {
        let config = dir.path().join("config");
        fs::write(&config, format!("[default]\ns3 =\n  addressing_style = {style}\n")).unwrap();
        let mut aws = aws_with(client("aws"), &variables);
        assert_eq!(aws.env("AWS_CONFIG_FILE", config).args(["s3", "cp", "s3://logs/greeting", "-"]).ok(), GREETING);
    }
}

/// The Secret that cert-manager's CA issuer makes for a Certificate. By default its key is RSA, written as PKCS #1.
fn issue(dir: &Path, request: &Value) -> Value {
    let openssl = |arguments: &str| Command::new("openssl").args(arguments.split(' ')).current_dir(dir).ok();
    let names = Vec::from_iter(items(&request["dnsNames"]).map(|name| format!("DNS:{}", text(name))));
    openssl("req -x509 -newkey rsa:2048 -noenc -subj /CN=lake-ca -keyout ca.key -out ca.crt");
    openssl("genrsa -traditional -out tls.key 2048");
    openssl(&format!(
        "req -x509 -key tls.key -CA ca.crt -CAkey ca.key -subj /O=lake -out tls.crt \
         -addext basicConstraints=CA:FALSE -addext subjectAltName={}",
        names.join(",")
    ));
    let fields = ["tls.crt", "tls.key", "ca.crt"].map(|name| (name, fs::read_to_string(dir.join(name)).unwrap()));
    tls_secret(text(&request["secretName"]), Value::from_iter(fields))
}
