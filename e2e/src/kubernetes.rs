//! A namespace of its own for each test, on the test cluster or on the one in `KUBECONFIG`.

use std::collections::HashMap;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Mutex;

use serde_json::Value;

use crate::job::paths;
use crate::release::Release;
use crate::shell::{Background, Run, repository, until};
use crate::site::{Site, aws_with, items, text};

pub const SYSTEM: &str = "ebb-system";
/// The user that pods run as on the test cluster. It is of the kind that OpenShift assigns, which no image knows.
pub const USER_ID: u32 = 1_000_650_000;

/// The release that Helm last installed. Its `ebb` is also the one that tests run.
static INSTALLED: Mutex<Option<Release>> = Mutex::new(None);

/// The image to use on a cluster that is not ours; `None` on the test cluster.
fn foreign_image() -> Option<String> {
    std::env::var("EBB_TEST_IMAGE").ok()
}

pub fn cluster(arguments: &[&str]) -> Command {
    let mut command = Command::new(repository().join("e2e/cluster/cluster"));
    command.args(arguments);
    command
}

/// A program that runs where the cluster can be reached.
pub fn client(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = if foreign_image().is_some() { Command::new("env") } else { cluster(&["exec"]) };
    command.arg(program);
    command
}

fn create_restricted(namespace: &str) {
    let labels = serde_json::json!({"pod-security.kubernetes.io/enforce": "restricted"});
    let manifest =
        serde_json::json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace, "labels": labels}});
    client("kubectl").args(["apply", "-f", "-"]).fed(manifest.to_string());
}

/// kubectl, in the operator's namespace.
pub fn system(arguments: &[&str]) -> String {
    client("kubectl").args(["-n", SYSTEM]).args(arguments).ok()
}

/// The pod of the operator that leads, once one does.
pub fn leader() -> String {
    until("an operator leads", || {
        let holder = system(&["get", "lease/ebb-operator", "-o", "jsonpath={.spec.holderIdentity}"]);
        let pod = holder.split('_').next().unwrap();
        system(&["get", "pods", "-oname"])
            .lines()
            .any(|it| it == format!("pod/{pod}"))
            .then(|| pod.to_string())
            .ok_or(holder.clone())
    })
}

fn installed() -> Option<Release> {
    *INSTALLED.lock().unwrap()
}

pub fn helm_install() {
    helm_upgrade(Release::Current, &["--install"]);
}

pub fn helm_upgrade(release: Release, options: &[&str]) {
    helm(&["upgrade", "--wait"], release).args(options).ok();
    *INSTALLED.lock().unwrap() = Some(release);
}

/// Goes back to the first installation, which was of `release`.
pub fn helm_rollback(release: Release) {
    client("helm").args(["rollback", "ebb", "1", "--wait", "-n", SYSTEM]).ok();
    *INSTALLED.lock().unwrap() = Some(release);
}

/// Helm on a release's chart and image, with the tests' values.
pub fn helm(verb: &[&str], release: Release) -> Command {
    let image = foreign_image().unwrap_or(release.image().into());
    let (name, tag) = image.rsplit_once(':').expect("the image has a tag");
    let mut helm = client("helm");
    helm.args(verb).args(["ebb", "-n", SYSTEM, "--set", "replicas=2"]).arg(release.chart());
    helm.args(["--set", &format!("image.repository={name},image.tag={tag}")]);
    if release == Release::Current {
        // The default, and a line for each S3 request.
        helm.args(["--set-string", r"nodeLogFilter=error\,ebb=info\,s3s=off\,ebb_sidecar::s3=debug"]);
    }
    if release == Release::Current && foreign_image().is_none() {
        helm.args(["--set", &format!("userId={USER_ID}")]);
    }
    if foreign_image().is_none() {
        // No test destroys this machine.
        helm.args(["--set-string", r"nodeSelector.kubernetes\.io/hostname=n0"]);
    }
    helm
}

pub fn load_image(release: Release) {
    let root = tempfile::tempdir().unwrap();
    std::fs::copy(release.binary(), root.path().join("ebb")).unwrap();
    cluster(&["load", release.image()]).arg(root.path()).args(["/ebb", "65532:65532"]).ok();
}

fn install(release: Release) {
    if foreign_image().is_none() {
        load_image(release);
    }
    create_restricted(SYSTEM);
    helm_upgrade(release, &["--install"]);
}

/// Removes the chart from the test cluster, and the CRDs too, which Helm keeps.
pub fn uninstall() {
    assert!(foreign_image().is_none(), "this test deletes Ebb's CRDs, so it runs only on the test cluster");
    client("helm").args(["uninstall", "ebb", "--wait", "--ignore-not-found", "-n", SYSTEM]).ok();
    let definitions = ["storagepools", "datasets", "datajobs"].map(|plural| format!("crd/{plural}.ebbstore.io"));
    client("kubectl").args(["delete", "--ignore-not-found", "--timeout=3m"]).args(definitions).ok();
    *INSTALLED.lock().unwrap() = None;
}

pub struct Kubernetes {
    pub namespace: String,
    destroyed: Mutex<Vec<String>>,
    forwards: Mutex<Vec<Background>>,
}

impl Kubernetes {
    /// With this many empty volumes on each of the machines named, or on all.
    pub fn new(volumes: &[&str]) -> Self {
        if installed() != Some(Release::Current) {
            install(Release::Current);
        }
        Self::with_volumes(volumes)
    }

    /// On a cluster that has nothing of Ebb but `release`, with one empty volume on each machine.
    pub fn starting_from(release: Release) -> Self {
        uninstall();
        install(release);
        Self::with_volumes(&[])
    }

    fn with_volumes(volumes: &[&str]) -> Self {
        if foreign_image().is_none() {
            cluster(&["volumes"]).args(volumes).ok();
        }
        Self::in_new_namespace()
    }

    /// A further namespace, with no volumes of its own.
    pub fn in_new_namespace() -> Self {
        let namespace = format!("ebb-test-{:06x}", rand::random::<u32>() >> 8);
        create_restricted(&namespace);
        Self { namespace, destroyed: Mutex::default(), forwards: Mutex::default() }
    }

    pub fn kubectl(&self, arguments: &[&str]) -> Command {
        let mut command = client("kubectl");
        command.args(["-n", &self.namespace]).args(arguments);
        command
    }

    /// `ebb`, run by `user` with that user's rights alone. Its kubeconfig is written to `scratch`.
    pub fn ebb_as(&self, user: &str, scratch: &Path, arguments: &[&str]) -> Command {
        let config = self.kubectl(&["config", "view", "--raw", "--minify", "-o", "json"]).ok();
        let mut config: Value = serde_json::from_str(&config).unwrap();
        config["users"][0]["user"]["as"] = user.into();
        let file = scratch.join(user);
        std::fs::write(&file, config.to_string()).unwrap();
        let mut command = self.ebb(&["--kubeconfig", file.to_str().unwrap()]);
        command.args(arguments);
        command
    }

    /// Reads an object with the AWS CLI, which is made to put the bucket in the host name as AWS's other SDKs do.
    /// Gives the object and the CLI's log.
    pub fn read_by_host_name(&self, dataset: &str, key: &str) -> [String; 2] {
        let config = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&config, "[default]\ns3 =\n  addressing_style = virtual\n").unwrap();
        let mut aws = self.aws(dataset);
        aws.env("AWS_CONFIG_FILE", config.path()).args(["--debug", "s3", "cp", &format!("s3://{dataset}/{key}"), "-"]);
        let output = aws.finish(b"");
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into())
    }

    /// Applies the example of a pool and that of its datasets, and waits until all are ready.
    pub fn apply_examples(&self, pool: &str) {
        for name in [pool, "datasets.yaml"] {
            self.kubectl(&["apply", "-f"]).arg(repository().join("examples").join(name)).ok();
        }
        let resources = ["storagepool/lake", "dataset/logs", "dataset/results"];
        self.kubectl(&["wait", "--for=condition=Ready", "--timeout=5m"]).args(resources).ok();
    }

    /// What `kubectl get` finds.
    pub fn find(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.kubectl(&["get", "-o", "json"]).args(arguments).ok()).unwrap()
    }

    /// Has the volume go when its claim does. The operator would otherwise bind it again.
    pub fn delete_volume(&self, claim: &str) {
        let volume = self.find(&["pvc", claim])["spec"]["volumeName"].take();
        self.kubectl(&["delete", "--wait=false", "pv", text(&volume)]).ok();
    }

    pub fn create_namespace(&self) {
        create_restricted(&self.namespace);
    }

    /// The variables of `ebb env --forward`, which goes on running.
    pub fn forwarded(&self, dataset: &str) -> HashMap<String, String> {
        let mut forward =
            self.ebb(&["env", dataset, "--forward", "-o", "json"]).stdout(Stdio::piped()).spawn().unwrap();
        let stdout = BufReader::new(forward.stdout.take().unwrap());
        self.forwards.lock().unwrap().push(Background(forward));
        serde_json::Deserializer::from_reader(stdout).into_iter().next().unwrap().unwrap()
    }
}

impl Site for Kubernetes {
    fn ebb(&self, arguments: &[&str]) -> Command {
        let mut command = client(installed().unwrap_or(Release::Current).binary());
        command.env_remove("EBB_LOCAL").args(["-n", &self.namespace]).args(arguments);
        command
    }

    fn applier(&self) -> Command {
        self.kubectl(&["apply", "-f", "-"])
    }

    fn aws(&self, dataset: &str) -> Command {
        let variables =
            if foreign_image().is_some() { self.forwarded(dataset) } else { self.secret(&format!("{dataset}-s3")) };
        aws_with(client("aws"), &variables)
    }

    fn secret(&self, name: &str) -> HashMap<String, String> {
        let template = "go-template={{range $k, $v := .data}}{{$k}}={{$v | base64decode}}{{print \"\\x00\"}}{{end}}";
        let fields = self.kubectl(&["get", "secret", name, "-o", template]).ok();
        fields
            .split('\0')
            .filter_map(|field| field.split_once('='))
            .map(|(key, value)| (key.into(), value.into()))
            .collect()
    }

    fn destroy(&self, nodes: &[&Value]) {
        if foreign_image().is_some() {
            for name in nodes.iter().map(|node| text(&node["name"])) {
                self.delete_volume(name);
                self.kubectl(&["delete", "--wait=false", &format!("pvc/{name}"), &format!("pod/{name}-0")]).ok();
            }
            return;
        }
        let machines: Vec<_> = nodes.iter().map(|node| text(&node["machine"]).to_string()).collect();
        cluster(&["destroy"]).args(&machines).ok();
        self.destroyed.lock().unwrap().extend(machines);
    }

    fn runs(&self, node: &Value) -> bool {
        let selector = format!("ebbstore.io/node={}", text(&node["name"]));
        let found = self.find(&["pods,statefulsets", "-l", &selector]);
        items(&found["items"]).any(|it| it["kind"] == "Pod" || it["spec"]["replicas"] != 0)
    }

    fn disk(&self, node: &Value) -> Option<PathBuf> {
        let volume = self.find(&["pvc", text(&node["name"])])["spec"]["volumeName"].take();
        foreign_image().is_none().then(|| text(&self.find(&["pv", text(&volume)])["spec"]["local"]["path"]).into())
    }

    fn failure_domain(&self) -> &'static str {
        if foreign_image().is_some() { "None" } else { "kubernetes.io/hostname" }
    }

    fn check_workers(&self, job: &Value) {
        // Another cluster's volumes may be of a kind that workers are not given.
        assert!(foreign_image().is_some() || paths(job).contains(&"Local"), "{job}");
        let pool = self.get("pool/lake");
        let selector = format!("ebbstore.io/job={}", text(&job["metadata"]["name"]));
        let pods = until("a worker's pod has succeeded", || {
            let pods = self.find(&["pods", "-l", &selector])["items"].take();
            if items(&pods).any(|pod| pod["status"]["phase"] == "Succeeded") { Ok(pods) } else { Err(pods) }
        });
        for pod in items(&pods) {
            let beside = crate::site::nodes(&pool, "machine", text(&pod["spec"]["nodeName"]));
            assert!(beside.iter().any(|node| node["set"] == "Fundamental"), "{pod} is not beside the data");
            assert_eq!(pod["spec"]["containers"][0]["image"], job["spec"]["image"]);
        }
    }
}

impl Drop for Kubernetes {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = ["logs", "--prefix", "--tail=25", "--max-log-requests=30", "--ignore-errors", "-l"];
            let mut operator = client("kubectl");
            operator.args(["-n", SYSTEM]).args(logs).arg("app.kubernetes.io/component=operator");
            let mut nodes = self.kubectl(&logs);
            nodes.arg("ebbstore.io/serving=true");
            for mut command in [self.kubectl(&["get", "ebb,pods,pvc,events", "-o", "wide"]), operator, nodes] {
                eprintln!("{}", String::from_utf8_lossy(&command.finish(b"").stdout));
            }
        }
        // The namespace goes first, so that no node comes back on a blank machine.
        self.kubectl(&["delete", "namespace", &self.namespace, "--wait=false"]).finish(b"");
        let destroyed = self.destroyed.get_mut().unwrap();
        if !destroyed.is_empty() {
            cluster(&["on"]).args(&*destroyed).finish(b"");
        }
        let gone = self.kubectl(&["wait", "--for=delete", "--timeout=3m", "namespace", &self.namespace]).finish(b"");
        assert!(gone.status.success() || std::thread::panicking(), "the namespace cannot be deleted");
    }
}
