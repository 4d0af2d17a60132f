//! Release 0.1.0's pool map. It is the same JSON as today's, except that a member's life cycle is a set of flags.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::pool::{Life, PoolMap, RetireRequest, Role};

/// The fields of a member that stood for its [`Life`] and its [`RetireRequest`].
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Flags {
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    filling: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    retiring: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    given_up: Option<bool>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    leaving: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    retired: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    emptying: Option<Role>,
}

impl Flags {
    fn of(life: Life, request: Option<RetireRequest>) -> Self {
        Self {
            filling: life.is_filling(),
            retiring: life.is_retiring(),
            given_up: request.map(|request| request == RetireRequest::SilentThroughout),
            leaving: life.has_left(),
            retired: life.has_ended(),
            emptying: life.former_role(),
        }
    }

    fn life(&self) -> Life {
        match *self {
            Self { leaving: true, retired: true, .. } => Life::Retired,
            Self { leaving: true, .. } => Life::Leaving,
            Self { retiring: true, retired: true, filling, .. } => Life::GivenUp { filling },
            Self { retiring: true, filling, .. } => Life::Retiring { filling },
            Self { retired: true, .. } => Life::Discarded,
            Self { emptying: Some(former_role), .. } => Life::Returned { former_role },
            Self { filling: true, .. } => Life::Filling,
            _ => Life::Active,
        }
    }

    fn retire_request(&self) -> Option<RetireRequest> {
        match self.given_up? {
            true => Some(RetireRequest::SilentThroughout),
            false => Some(RetireRequest::Answered),
        }
    }
}

/// Reads the JSON twice: as today's map, and then for its members' flags.
pub(crate) fn read(json: &[u8]) -> serde_json::Result<PoolMap> {
    #[derive(Deserialize)]
    struct AllFlags {
        members: Vec<Flags>,
    }
    let mut map: PoolMap = serde_json::from_slice(json)?;
    let AllFlags { members } = serde_json::from_slice(json)?;
    for (member, flags) in map.members.iter_mut().zip(members) {
        member.life = flags.life();
        member.retire_request = flags.retire_request();
    }
    Ok(map)
}

/// Writes today's JSON, with each member's life cycle replaced by its flags.
pub(crate) fn write(map: &PoolMap) -> serde_json::Result<String> {
    let mut json = serde_json::to_value(map)?;
    for (index, member) in map.members.iter().enumerate() {
        let mut fields: Map<String, Value> = serde_json::from_value(json["members"][index].take())?;
        fields.remove("life");
        fields.remove("retire_request");
        let flags = serde_json::to_value(Flags::of(member.life, member.retire_request))?;
        fields.extend(serde_json::from_value::<Map<_, _>>(flags)?);
        json["members"][index] = fields.into();
    }
    Ok(json.to_string())
}
