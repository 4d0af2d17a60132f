//! Pool maps.

use ebb_core::format::{FormatError, Version};
use ebb_core::pool::PoolMap;
use serde_json::Value;

const V1: &str = include_str!("../../golden/1/maps.jsonl");
const V2: &str = include_str!("../../golden/2/maps.jsonl");

fn parse(json: &str) -> Value {
    serde_json::from_str(json).unwrap()
}

/// Release 1 left `emptying` set on a node that had left or ended, where it had no effect.
fn without_idle_flags(mut map: Value) -> Value {
    for member in map["members"].as_array_mut().unwrap() {
        if member["leaving"] == true || member["retired"] == true {
            member.as_object_mut().unwrap().remove("emptying");
        }
    }
    map
}

#[test]
fn every_map_is_read_and_written_as_its_release_did() {
    assert_eq!(V1.lines().count(), V2.lines().count());
    for (v1, v2) in V1.lines().zip(V2.lines()) {
        let map = PoolMap::from_json(v1.as_bytes()).unwrap();
        assert_eq!(parse(&map.to_json()), without_idle_flags(parse(v1)));
        let raised = PoolMap { version: Version::V2, ..map };
        assert_eq!(parse(&raised.to_json()), parse(v2));
        assert_eq!(PoolMap::from_json(v2.as_bytes()), Ok(raised));
    }
}

#[test]
fn a_map_of_a_later_version_or_with_a_later_state_is_incompatible() {
    let map = V2.lines().next().unwrap();
    let later_version = map.replace(r#""format":2"#, r#""format":3"#);
    assert!(matches!(PoolMap::from_json(later_version.as_bytes()), Err(FormatError::Version { found: 3, .. })));
    let later_state = map.replace(r#""presence":""#, r#""presence":"Half"#);
    assert!(PoolMap::from_json(later_state.as_bytes()).is_err_and(|error| error.is_incompatibility()));
}
