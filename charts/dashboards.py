"""Writes the chart's dashboards with Grafana's Foundation SDK. With --check, it fails if they are stale."""

import sys
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, statetimeline, timeseries
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as model

Panel = Builder[model.Panel]
# What each value is shown as, and its colour.
Words = dict[int, tuple[str, str]]

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${source}")
POOL = 'namespace="$namespace",pool="$pool"'


def of(metric: str, labels: str = "") -> str:
    return f"ebb_{metric}{{{POOL}{',' if labels else ''}{labels}}}"


def gauge(metric: str, by: str = "", labels: str = "") -> str:
    """Only the leading operator has a pool's series, but around an election two may."""
    return f"max by ({by}) ({of(metric, labels)})"


def rate(metric: str, by: str = "", labels: str = "") -> str:
    return f"sum by ({by}) (rate({of(metric, labels)}[$__rate_interval]))"


def growth(metric: str, by: str = "", labels: str = "") -> str:
    return f"sum by ({by}) (increase({of(metric, labels)}[$__range]))"


def holds(condition: str) -> str:
    return gauge("pool_condition", labels=f'condition="{condition}"')


def quantile(share: float, metric: str, by: str = "") -> str:
    return f"histogram_quantile({share}, {rate(metric + '_bucket', 'le,' + by if by else 'le')})"


def mappings(words: Words) -> list[model.ValueMapping]:
    results = {str(value): model.ValueMappingResult(text=text, color=colour) for value, (text, colour) in words.items()}
    return [model.ValueMap(options=results)]


def figure(title: str, about: str, query: str, unit: str = "short") -> stat.Panel:
    last = common.ReduceDataOptions().calcs(["lastNotNull"])
    panel = stat.Panel().title(title).description(about).datasource(SOURCE).unit(unit).reduce_options(last)
    panel = panel.graph_mode(kinds.BigValueGraphMode.NONE).color_mode(kinds.BigValueColorMode.NONE)
    return panel.with_target(prometheus.Dataquery().ref_id("A").expr(query).instant()).span(4).height(5)


def answer(question: str, about: str, query: str, words: Words) -> Panel:
    panel = figure(question, about, query).mappings(mappings(words)).no_value("Unknown: no operator is scraped")
    return panel.color_mode(kinds.BigValueColorMode.BACKGROUND).span(12)


def graph(title: str, about: str, unit: str, queries: dict[str, str]) -> Panel:
    panel = timeseries.Panel().title(title).description(about).datasource(SOURCE).unit(unit).span(12).height(8)
    for name, (legend, query) in zip("ABCD", queries.items(), strict=False):
        panel.with_target(prometheus.Dataquery().ref_id(name).expr(query).legend_format(legend))
    return panel.legend(common.VizLegendOptions().show_legend(True).placement(kinds.LegendPlacement.BOTTOM))


def timeline(title: str, about: str, query: str, legend: str, words: Words) -> Panel:
    panel = statetimeline.Panel().title(title).description(about).datasource(SOURCE).mappings(mappings(words))
    panel = panel.color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.FIXED))
    return panel.with_target(prometheus.Dataquery().ref_id("A").expr(query).legend_format(legend)).span(12).height(8)


def health() -> list[Panel]:
    beyond = gauge("pool_beyond_tolerance")
    return [
        answer(
            "Is my data safe?",
            "kubectl describe storagepool gives the reason.",
            f"{holds('Protected')} - {beyond}",
            {
                1: ("Yes, at full tolerance", "green"),
                0: ("Yes, with less to spare", "orange"),
                -1: ("No: some cannot be read", "red"),
            },
        ),
        figure("Used", "Data, staged copies and parity.", gauge("pool_used_bytes"), "bytes"),
        figure("Capacity", "Of the nodes that hold data or parity.", gauge("pool_capacity_bytes"), "bytes"),
        figure("Reclaimable", "What a compaction would return.", gauge("pool_reclaimable_bytes"), "bytes"),
        timeline(
            "Conditions",
            "Encoded is false whenever there is new data.",
            gauge("pool_condition", "condition", 'condition=~"Ready|Protected|Encoded"'),
            "{{condition}}",
            {1: ("true", "green"), 0: ("false", "orange")},
        ),
        graph("Nodes", "Sleep is normal.", "short", {"{{state}}": gauge("pool_nodes", "state")}),
        graph(
            "Fill of each node",
            "Writes are refused before a node is full.",
            "percentunit",
            {"{{node}}": gauge("pool_node_used_ratio", "node")},
        ),
        graph(
            "Damage",
            "Files found damaged, and reads that met one, each second.",
            "short",
            {"files": rate("node_damaged_files_total"), "reads": rate("node_damaged_reads_total")},
        ),
    ]


def power() -> list[Panel]:
    asleep = gauge("pool_nodes", labels='state="Asleep"')
    return [
        answer(
            "Is the pool saving power?",
            "Parity wakes to encode, scrub and repair.",
            f"{asleep} > bool 0",
            {1: ("Yes, nodes sleep", "green"), 0: ("Not now: all are awake", "blue")},
        ),
        figure("Saving now", "Modelled.", gauge("pool_power_saved_watts"), "watt"),
        figure("Saved in all", "Modelled, less the boots.", gauge("pool_energy_saved_joules") + " / 3.6e6", "kwatth"),
        figure("Boots in all", "Machines switched on.", gauge("pool_boots_total")),
        timeline(
            "Who sleeps",
            "A node that is waking counts as asleep.",
            gauge("pool_node_awake", "node"),
            "{{node}}",
            {1: ("awake", "green"), 0: ("asleep", "blue"), -1: ("failed", "red")},
        ),
        graph(
            "Power",
            "Measured by BMCs where they report it.",
            "watt",
            {
                "used, {{source}}": rate("pool_energy_used_joules_total", "source"),
                "saved": gauge("pool_power_saved_watts"),
            },
        ),
        graph(
            "Wakes an hour",
            "Each boot costs minutes of sleep.",
            "short",
            {"nodes": rate("pool_wakeups_total") + " * 3600", "machines": rate("pool_boots_total") + " * 3600"},
        ),
        graph("Machines on", "The mean number.", "short", {"on": rate("pool_awake_seconds_total")}),
    ]


def repair() -> list[Panel]:
    return [
        answer(
            "Is anything waiting for repair?",
            "ebb repair --now ends a deferral.",
            f"(sum({gauge('pool_repair_backlog', 'group')}) > bool 0) + {holds('RepairDeferred')}",
            {0: ("No", "green"), 1: ("Yes, and it is running", "blue"), 2: ("Yes, until the pool is quiet", "orange")},
        ),
        figure("Left to rebuild", "In all groups.", gauge("pool_repair_backlog_bytes"), "bytes"),
        figure("Load", "Users' alone.", gauge("pool_utilization_ratio"), "percentunit"),
        figure("Oldest verification", "Its age.", f"time() - {gauge('pool_verified_timestamp_seconds')}", "s"),
        graph(
            "Load against the threshold",
            "Repair starts below the threshold, and pauses 10 points above it.",
            "percentunit",
            {"load": gauge("pool_utilization_ratio"), "threshold": gauge("pool_utilization_threshold_ratio")},
        ),
        graph("Backlog", "G1 and G2 never wait.", "short", {"{{group}}": gauge("pool_repair_backlog", "group")}),
        graph(
            "Budget",
            "For repair, scrub and compaction.",
            "Bps",
            {"allowed": gauge("pool_budget_bytes_per_second"), "used": rate("node_budget_bytes_total")},
        ),
        graph(
            "Decoded and reclaimed",
            "Decoding serves both degraded reads and rebuilds.",
            "Bps",
            {"decoded": rate("node_decoded_bytes_total"), "reclaimed": rate("node_reclaimed_bytes_total")},
        ),
    ]


def jobs() -> list[Panel]:
    queued, running = (gauge("pool_jobs", labels=f'state="{state}"') for state in ("queued", "running"))
    local = growth("pool_job_read_bytes_total", labels='source="local"')
    return [
        answer(
            "Are jobs being held up?",
            "kubectl get datajobs shows the queue.",
            f"({queued} > bool 0) * (1 + ({gauge('pool_job_damaged_blocks')} > bool 0))",
            {0: ("No", "green"), 1: ("Yes, for slots", "blue"), 2: ("Yes, and input is damaged", "orange")},
        ),
        figure("Running", "Jobs with workers.", running),
        figure("Read locally", "In this range.", f"{local} / {growth('pool_job_read_bytes_total')}", "percentunit"),
        figure("Failed", "In this range.", f"round({growth('pool_jobs_ended_total', labels=FAILED)})"),
        graph(
            "Queue",
            "Jobs, and the workers of those that run.",
            "short",
            {"{{state}}": gauge("pool_jobs", "state"), "workers": gauge("pool_job_workers")},
        ),
        graph(
            "Locality", "Counted as runs commit.", "Bps", {"{{source}}": rate("pool_job_read_bytes_total", "source")}
        ),
        graph("Steals", "Blocks a second.", "short", {"{{taken}}": rate("pool_job_blocks_total", "taken")}),
        graph(
            "Seeks",
            "Reads a second that do not follow the last.",
            "short",
            {"{{node}}": rate("node_seeks_total", "node")},
        ),
    ]


def s3() -> list[Panel]:
    everything, seconds = rate("s3_requests_total"), "s3_request_duration_seconds"
    failing = "(" + rate("s3_requests_total", labels='status=~"5.."') + " or vector(0))"
    return [
        answer(
            "Are clients being served?",
            "By the pool's readiness, and whether over 1% of requests fail.",
            f"{holds('Ready')} * (1 + ({failing} <= bool 0.01 * ({everything} or vector(0))))",
            {2: ("Yes", "green"), 1: ("Some requests fail", "orange"), 0: ("No", "red")},
        ),
        figure("Requests", "Each second.", everything, "reqps"),
        figure("Server errors", "Each second.", failing, "reqps"),
        figure("99th percentile", "Until a reply begins.", quantile(0.99, seconds), "s"),
        graph("Requests", "WebHDFS counts too.", "reqps", {"{{method}}": rate("s3_requests_total", "method")}),
        graph(
            "Replies", "503 is SlowDown or a failover.", "reqps", {"{{status}}": rate("s3_requests_total", "status")}
        ),
        graph(
            "Latency",
            "A PUT's includes its body.",
            "s",
            {"{{method}} p50": quantile(0.5, seconds, "method"), "{{method}} p99": quantile(0.99, seconds, "method")},
        ),
        graph("Throughput", "By stated lengths.", "Bps", {"{{method}}": rate("s3_body_bytes_total", "method")}),
    ]


FAILED = 'result="failed"'


def render(name: str, panels: list[Panel]) -> str:
    def choice(label: str, selector: str) -> dashboard.QueryVariable:
        variable = dashboard.QueryVariable(label).query(f"label_values(ebb_pool_condition{selector}, {label})")
        return variable.datasource(SOURCE).refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)

    others = dashboard.DashboardLink("Ebb").type(model.DashboardLinkType.DASHBOARDS).tags(["ebb"])
    board = dashboard.Dashboard(f"Ebb / {name}").uid(f"ebb-{name.lower()}").tags(["ebb"])
    board.refresh("30s").time("now-6h", "now").link(others.include_vars(True).keep_time(True))
    board.with_variable(dashboard.DatasourceVariable("source").type("prometheus"))
    board.with_variable(choice("namespace", "")).with_variable(choice("pool", '{namespace="$namespace"}'))
    for panel in panels:
        board.with_panel(panel)
    return JSONEncoder(sort_keys=True, indent=1).encode(board.build()) + "\n"


def main() -> None:
    boards = {"Health": health(), "Power": power(), "Repair": repair(), "Jobs": jobs(), "S3": s3()}
    for name, panels in boards.items():
        path, text = Path(__file__).parent / "ebb/dashboards" / f"{name.lower()}.json", render(name, panels)
        if sys.argv[1:] != ["--check"]:
            path.write_text(text)
        elif not path.exists() or path.read_text() != text:
            sys.exit(f"{path} is stale: run `make dashboards`")


if __name__ == "__main__":
    main()
