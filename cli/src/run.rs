//! `ebb run`.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Context, Result};
use ebb_crds::{DataJob, Dataset, Kind, Manifest, Period, RESUME_ANNOTATION};
use kube::ResourceExt;
use serde_json::json;

use crate::apply::label;
use crate::data::Path;
use crate::progress;
use crate::session::{Reach, Session};
use crate::status::{self, printable};

#[derive(clap::Args)]
pub struct Arguments {
    /// A file with a DataJob, and perhaps what it needs, in place of the other arguments
    #[arg(long, short, conflicts_with = "job")]
    filename: Option<PathBuf>,
    /// Take up a DataJob that has failed, keeping what it has committed
    #[arg(long, value_name = "NAME", conflicts_with_all = ["job", "filename"])]
    resume: Option<String>,
    /// How many unreadable objects may be passed over [default: 0]
    #[arg(long, value_name = "N", conflicts_with = "filename")]
    max_bad_objects: Option<u16>,
    #[command(flatten)]
    job: Option<Job>,
}

#[derive(clap::Args)]
#[group(id = "job")]
pub struct Job {
    /// The objects to read: s3://DATASET/PREFIX
    #[arg(long)]
    pub input: Path,
    /// An empty place for the results: s3://DATASET/PREFIX
    #[arg(long)]
    pub output: Path,
    /// The command's image. The embedded pool runs the command on the host
    #[arg(long)]
    pub image: Option<String>,
    /// How many copies of the command run at once [default: the cores beside the data]
    #[arg(long)]
    pub workers: Option<u32>,
    /// The DataJob's name [default: a new one]
    #[arg(long)]
    pub name: Option<String>,
    /// The exit codes that count as success; grep needs 0,1
    #[arg(long, value_delimiter = ',', default_value = "0")]
    pub success_exit_codes: Vec<i32>,
    /// How long a command runs before its output is committed [default: 5m]
    #[arg(long, value_parser = |text: &str| Period::try_from(text.to_string()))]
    pub commit_interval: Option<Period>,
    /// The program and its arguments: records on stdin, results on stdout
    #[arg(last = true, required = true)]
    pub command: Vec<String>,
}

impl Job {
    pub fn resource(self) -> Result<DataJob> {
        let name = self.name.unwrap_or_else(|| format!("run-{:08x}", rand::random::<u32>()));
        let place = |path: Path| json!({"dataset": path.bucket, "prefix": path.key});
        let spec = json!({"input": place(self.input), "output": place(self.output), "command": self.command});
        let mut job = DataJob::new(&name, serde_json::from_value(spec)?);
        job.spec.image = self.image;
        job.spec.workers = self.workers;
        job.spec.success_exit_codes = self.success_exit_codes;
        job.spec.commit_interval = self.commit_interval.unwrap_or(job.spec.commit_interval);
        job.check(None)?;
        Ok(job)
    }
}

impl Arguments {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        session.resources.require_operator()?;
        if let Some(name) = &self.resume {
            resume(session, name, self.max_bad_objects).await?;
            return report(&follow(session, name).await?);
        }
        let manifests = match (self.filename, self.job) {
            (Some(file), _) => crate::apply::read(&[file])?,
            (None, job) => {
                let mut job = job.context("give --input, --output and a command, or -f FILE")?.resource()?;
                job.spec.max_bad_objects = self.max_bad_objects.unwrap_or_default();
                session.get::<Dataset>(&job.spec.input.dataset).await?;
                session.get::<Dataset>(&job.spec.output.dataset).await?;
                vec![Manifest::Job(job.into())]
            }
        };
        let mut jobs = Vec::new();
        for manifest in &manifests {
            if let Manifest::Job(job) = manifest {
                jobs.push(job);
            }
        }
        anyhow::ensure!(!jobs.is_empty(), "the file holds no DataJob");
        for manifest in &manifests {
            eprintln!("{}", session.apply_manifest(manifest).await?);
        }
        for job in jobs {
            let completed = follow(&session.within(job.namespace()), &job.name_any()).await?;
            report(&completed)?;
        }
        Ok(())
    }
}

fn report(job: &DataJob) -> Result<()> {
    let status::Details { summary, tables: passed_over } = status::job(job);
    Ok(write!(stdout(), "{} is complete  {summary}\n{passed_over}", label::<DataJob>(&job.name_any()))?)
}

async fn resume(session: &Session<impl Reach>, name: &str, max_bad_objects: Option<u16>) -> Result<()> {
    let job = session.get::<DataJob>(name).await?;
    anyhow::ensure!(job.is("Failed"), "{} has not failed", label::<DataJob>(name));
    if let Some(max_bad_objects) = max_bad_objects {
        session.apply(&DataJob::new(name, ebb_crds::DataJobSpec { max_bad_objects, ..job.spec.clone() })).await?;
    }
    let token = k8s_openapi::jiff::Timestamp::now().to_string();
    session.resources.annotate(&job, RESUME_ANNOTATION, &token).await?;
    let has_resumed = |job: &DataJob| job.status.as_ref().is_some_and(|status| status.resumed.as_ref() == Some(&token));
    session.wait_until(name, has_resumed).await
}

/// Waits for a job to end, and fails if it does.
pub async fn follow(session: &Session<impl Reach>, name: &str) -> Result<DataJob> {
    let bar = progress::count();
    let mut told = String::new();
    let watch = session.watch(name, |job: &DataJob| {
        let status = job.status.as_ref()?;
        let state = status.conditions.get("Complete")?;
        bar.set_length(status.blocks.total);
        bar.set_position(status.blocks.done);
        bar.set_message(printable(&state.message));
        if bar.is_hidden() && state.reason.starts_with("Waiting") && told != state.message {
            told.clone_from(&state.message);
            eprintln!("waiting: {}", printable(&told));
        }
        job.has_ended().then(|| (job.clone(), printable(&state.message)))
    });
    let ended = watch.await;
    bar.finish_and_clear();
    let (job, message) = ended?;
    anyhow::ensure!(job.is("Complete"), "{} failed: {message}", label::<DataJob>(name));
    Ok(job)
}
