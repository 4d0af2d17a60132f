//! What the operator tells a worker when it starts it. It travels as JSON on the worker's command line.

use std::time::Duration;

use ebb_core::format::{FormatError, require_json_format};
use ebb_core::id::NodeId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    /// Always [`Assignment::FORMAT`].
    pub format: u32,
    /// Storage nodes and their addresses, the one beside the worker first.
    pub nodes: Vec<(NodeId, String)>,
    /// The nodes that the job's workers run beside.
    pub crewed: Vec<NodeId>,
    pub resumes: u32,
    pub success_codes: Vec<i32>,
    /// Zero for no limit.
    pub commit_interval: Duration,
}

impl Assignment {
    pub const FORMAT: u32 = 1;

    pub fn from_json(json: &str) -> Result<Self, FormatError> {
        let name = "worker's assignment";
        let malformed = |error: serde_json::Error| FormatError::Malformed { name, cause: error.to_string() };
        let mut fields: serde_json::Map<_, _> = serde_json::from_str(json).map_err(malformed)?;
        // Release 1 wrote format 1 without saying so.
        if fields.contains_key("format") {
            require_json_format(name, json.as_bytes(), Self::FORMAT)?;
        }
        fields.insert("format".into(), Self::FORMAT.into());
        serde_json::from_value(fields.into()).map_err(malformed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn release_1s_assignment_is_read_and_a_later_format_is_refused() {
        let fields = r#""nodes":[[2,"a:1"]],"crewed":[2],"resumes":1,"success_codes":[0],"commit_interval":{"secs":3,"nanos":0}"#;
        let assignment = Assignment::from_json(&format!("{{{fields}}}")).unwrap();
        assert_eq!(assignment.nodes, [(NodeId(2), "a:1".into())]);
        let later = Assignment::from_json(&format!(r#"{{"format":2,{fields}}}"#));
        assert!(matches!(later, Err(FormatError::Version { found: 2, .. })));
    }
}
