//! `ebb env`.

use std::io::{Write, stdout};

use anyhow::Result;
use ebb_operator::names::{ACCESS_KEY_ID, ALLOW_HTTP, ENDPOINT_URL, HADOOP_USER_NAME, REGION, SECRET_ACCESS_KEY};

use crate::access::S3Access;
use crate::session::{Reach, Session};
use crate::status::Output;

#[derive(clap::Args)]
pub struct Arguments {
    /// Use this dataset's key. The pool's own opens every bucket, and may create them
    dataset: Option<String>,
    /// For clients outside the cluster: print a loopback endpoint, and serve it until Ctrl-C
    #[arg(long)]
    forward: bool,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        let dataset = match &self.dataset {
            Some(name) => Some(session.get(name).await?),
            None => None,
        };
        let access = S3Access::of(session, dataset).await?;
        let url = if self.forward { access.connect(session).await? } else { access.endpoint()? };
        let token = access.webhdfs_token();
        let key = access.key;
        let mut variables = vec![
            (ENDPOINT_URL, &*url),
            (ACCESS_KEY_ID, &key.id),
            (SECRET_ACCESS_KEY, &key.secret),
            ("AWS_REGION", REGION),
            ("AWS_DEFAULT_REGION", REGION),
        ];
        if url.starts_with("http:") {
            variables.push((ALLOW_HTTP, "true"));
        }
        if let Some(token) = &token {
            variables.push((HADOOP_USER_NAME, token));
        }
        if self.output.is_json() {
            Output::json(&std::collections::BTreeMap::from_iter(variables))?;
        } else {
            for (name, value) in &variables {
                writeln!(stdout(), "export {name}={}", quote(value))?;
            }
        }
        if self.forward {
            ebb_runtime::serve::termination()?.await;
        }
        Ok(())
    }
}

/// `text` as one word of a shell.
fn quote(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_secret_stays_text_in_a_shell() {
        let secret = "a'b $(echo c) `d`\n";
        let output =
            std::process::Command::new("sh").args(["-c", &format!("printf %s {}", super::quote(secret))]).output();
        assert_eq!(output.unwrap().stdout, secret.as_bytes());
    }
}
