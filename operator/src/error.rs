//! Errors as text, for conditions, events and logs.

use std::error::Error;

/// The error's message and those of its causes, outermost first.
pub(crate) fn with_causes(error: &dyn Error) -> String {
    let mut text = error.to_string();
    let mut next = error.source();
    while let Some(cause) = next {
        text += &format!(": {cause}");
        next = cause.source();
    }
    text
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;
    use crate::{embedded, platform, pool, secrets};

    #[test]
    fn a_platforms_error_keeps_all_of_its_causes_through_a_controllers() {
        let source = io::Error::other("disk full");
        let platform = platform::Error::from(embedded::Error::File { verb: "write", path: "tls.key".into(), source });
        let error = pool::Error::from(secrets::Error::from(platform));
        assert_eq!(with_causes(&error), "cannot write tls.key: disk full");
    }
}
