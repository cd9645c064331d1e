"""The table and the chart of docs/performance.md."""

import re
from html import escape

# A measure, how its figures read, and the figure that the first of those is held against.
ROWS = [
    ("curl downloads a real CouchDB's feed", "{curl:,.0f}/s", None),
    ("That CouchDB to existing tables", "{couchdb:,.0f}/s", "curl"),
    ("That CouchDB to tables made by `--infer`", "{couchdb_infer:,.0f}/s", "curl"),
    ("`verify --deep` against that CouchDB", "{couchdb_verify:,.0f}/s", "couchdb"),
    ("Baseline", "{baseline:,.0f}/s", None),
    ("Ceiling", "{ceiling:,.0f}/s", None),
    ("Replayed feed to existing tables", "{whole:,.0f}/s", "ceiling"),
    ("Replayed feed to created tables", "{created:,.0f}/s", "ceiling"),
    ("`verify --deep` against that feed", "{verify:,.0f}/s", "whole"),
    ("The relay alone", "{relay:,.0f}/s", None),
    ("Drain a full outbox", "{drain:,.0f}/s", "ceiling"),
    ("Drain with one applier", "{one_applier:,.0f}/s", "drain"),
    ("Drain when only `status` changes", "{restatus:,.0f}/s", "drain"),
    ("Drain with 1% of the wrong type", "{mistyped:,.0f}/s", "drain"),
    ("Drain with 1% refused by a `CHECK`", "{refused:,.0f}/s", "drain"),
    ("Drain with `new_fields: add`, and nothing new", "{drain_add:,.0f}/s", "drain_ignore"),
    ("Baseline on MariaDB", "{mariadb_baseline:,.0f}/s", None),
    ("Drain to MariaDB", "{mariadb:,.0f}/s", "mariadb_baseline"),
    ("Commit to visible row, median", "{median_ms:.1f} ms", "document_ms"),
    ("Commit to visible row, p99", "{p99_ms:.1f} ms", "document_ms"),
    ("Forms of 5 KB, with `--infer`", "{forms:,.0f}/s, or {forms_mb:.0f} MB/s", None),
    ("`verify --deep` of the forms", "{forms_verify:,.0f}/s", "forms"),
    *(
        (f"CPU with {percent}% refused by {cause}", f"{{{rule}_{percent}:.1f}} s", f"{rule}_0")
        for rule, cause in {
            "check": "a `CHECK`",
            "trigger": "a trigger",
            "key": "a foreign key",
        }.items()
        for percent in (30, 100)
    ),
    ("Ten times the orders", "{large_rate:,.0f}/s", "small_rate"),
    ("Their largest process", "{large_mb:.0f} MB", "small_mb"),
    ("`verify --deep` of those", "{large_verify:,.0f}/s", None),
    ("Its largest process", "{large_verify_mb:.0f} MB", "small_verify_mb"),
    ("Backfill of those, for a new parent column", "{backfill:,.0f}/s", "first_load"),
    ("A live change meanwhile, p99", "{backfill_p99:.2f} s", None),
    ("Backfill that rewrites every table", "{full_backfill:,.0f}/s", "first_load"),
    ("A live change meanwhile, p99", "{full_backfill_p99:.2f} s", None),
    ("A busy job with no pass", "{live_alone:,.0f}/s", None),
    (
        "That job beside a paced pass",
        "{live_with_pass:,.0f}/s, with {live_checked:,.0f} checked in {live_seconds:.0f} s",
        "live_alone",
    ),
    ("An unpaced pass", "{small_pass:,.0f}/s", None),
    ("Its largest process", "{small_pass_mb:.0f} MB", None),
    ("A spot check", "{small_spot_ms:.1f} ms", None),
    ("An unpaced pass over ten times the orders", "{large_pass:,.0f}/s", "small_pass"),
    ("Its largest process", "{large_pass_mb:.0f} MB", "small_pass_mb"),
    ("A spot check of those", "{large_spot_ms:.1f} ms", "small_spot_ms"),
    ("A plan", "{small_plan:.1f} s", None),
    ("A plan for ten times the orders", "{large_plan:.1f} s", "small_plan"),
    ("200 idle jobs, during their first passes", "{jobs_passes_percent:.1f}% of a core", None),
    ("2,000 databases: the first load", "{databases_load_seconds:.0f} s", None),
    ("A write to a quiet one, at worst", "{databases_visible_seconds:.1f} s", None),
    ("Their idle relay", "{databases_idle_percent:.1f}% of a core, {databases_mb:.0f} MB", None),
    ("Idle, all processes", "{idle_percent:.2f}% of a core", None),
    (
        "200 idle jobs",
        "{jobs_percent:.1f}% of a core, {jobs_server_percent:.1f}% in Postgres, "
        "{jobs_connections:.0f} connections",
        None,
    ),
    ("`rowcast --help`", "{help_ms:.0f} ms", None),
]
AGAINST = {
    "curl": "curl",
    "ceiling": "the ceiling",
    "mariadb_baseline": "that baseline",
    "document_ms": "the baseline's time per document",
    **dict.fromkeys(("couchdb", "whole", "forms", "first_load"), "the load"),
    "drain": "the drain",
    **dict.fromkeys(("check_0", "trigger_0", "key_0"), "the CPU with none refused"),
    "drain_ignore": "the drain with `ignore`",
    "live_alone": "the rate with none",
    **dict.fromkeys(("small_rate", "small_pass"), "the rate at 50,000"),
    **dict.fromkeys(("small_spot_ms", "small_plan"), "the time at 50,000"),
    **dict.fromkeys(("small_mb", "small_verify_mb", "small_pass_mb"), "the size at 50,000"),
}
BARS = {
    "Baseline": "baseline",
    "Feed to existing tables": "whole",
    "Feed to created tables": "created",
    "Drain": "drain",
    "Ceiling (COPY)": "ceiling",
}


def table(figures):
    """Rows whose figures were not measured are left out."""
    if "baseline" in figures:
        figures = figures | {"document_ms": 1000 / figures["baseline"]}
    lines = ["| Measure | Result | Ratio |", "|---|---|---|"]
    for name, result, against in ROWS:
        if (own := re.search(r"{(\w+)", result)[1]) in figures:
            ratio = figures[own] / figures[against] if against in figures else None
            said = f"{ratio:.{2 if ratio < 2 else 1}f} times {AGAINST[against]}" if ratio else ""
            lines.append(f"| {name} | {result.format(**figures)} | {said} |")
    return "\n".join(lines)


def chart(figures):
    scale = 400 / max(figures[key] for key in BARS.values())
    parts = ['<text x="20" y="28" font-weight="600">Orders per second into Postgres</text>']
    for number, (label, key) in enumerate(BARS.items()):
        y, width = 46 + 32 * number, figures[key] * scale
        colour = "#9aa5b1" if key in ("baseline", "ceiling") else "#2563eb"
        parts += [
            f'<text x="170" y="{y + 16}" text-anchor="end">{escape(label)}</text>',
            f'<rect x="180" y="{y}" width="{width:.0f}" height="22" rx="3" fill="{colour}"/>',
            f'<text x="{188 + width:.0f}" y="{y + 16}">{figures[key]:,.0f}</text>',
        ]
    frame = (
        'xmlns="http://www.w3.org/2000/svg" width="660" height="216" font-family="sans-serif" '
        'font-size="14"'
    )
    return "\n".join(
        [f"<svg {frame}>", '<rect width="660" height="216" fill="#fff"/>', *parts, "</svg>\n"]
    )
