//! Reading a pod's status.

use k8s_openapi::api::core::v1::{ContainerStateTerminated, Pod};

/// How much of a crashed node's last line is quoted.
const MAX_QUOTED_CHARS: usize = 400;

pub(super) fn phase(pod: &Pod) -> Option<&str> {
    pod.status.as_ref()?.phase.as_deref()
}

pub(super) fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| &status.conditions).flatten();
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

/// What keeps a pod from running, in Kubernetes' words.
pub(super) fn obstacle(pod: &Pod) -> Option<String> {
    let status = pod.status.as_ref()?;
    let mut conditions = status.conditions.iter().flatten();
    let unscheduled = conditions.find(|condition| condition.type_ == "PodScheduled" && condition.status == "False");
    if let Some(message) = unscheduled.and_then(|condition| condition.message.clone()) {
        return Some(message);
    }
    let containers = status.init_container_statuses.iter().chain(&status.container_statuses).flatten();
    let mut waiting = containers.filter_map(|container| container.state.as_ref()?.waiting.as_ref());
    waiting.find_map(|state| Some(format!("{}: {}", state.reason.as_ref()?, state.message.as_ref()?)))
}

/// How the pod's container failed, if it has not been ready since.
pub(super) fn crash(pod: &Pod) -> Option<&ContainerStateTerminated> {
    let container = pod.status.as_ref()?.container_statuses.as_ref()?.first()?;
    if container.ready {
        return None;
    }
    let states = [&container.state, &container.last_state];
    let ending = states.into_iter().flatten().find_map(|state| state.terminated.as_ref())?;
    (ending.exit_code != 0).then_some(ending)
}

/// As [`obstacle`], but a node that keeps stopping is quoted: its last line says why.
pub(super) fn why_not_running(pod: &Pod) -> Option<String> {
    match crash(pod).and_then(|ending| ending.message.as_ref()?.lines().last()) {
        Some(line) => Some(format!("it ended with: {}", String::from_iter(line.chars().take(MAX_QUOTED_CHARS)))),
        None => obstacle(pod),
    }
}

/// Whether the kernel has killed one of the pod's containers for lack of memory.
pub(super) fn ran_out_of_memory(pod: &Pod) -> bool {
    let containers = pod.status.iter().flat_map(|status| &status.container_statuses).flatten();
    let mut endings = containers.filter_map(|container| container.state.as_ref()?.terminated.as_ref());
    endings.any(|ending| ending.reason.as_deref() == Some("OOMKilled"))
}
