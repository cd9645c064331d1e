"""The table and the chart of docs/performance.md."""

from html import escape

# A measure, how its figures read, what it is held against, and the goal for that ratio.
ROWS = [
    ("Baseline", "{baseline:,.0f}/s", None, None),
    ("Ceiling", "{ceiling:,.0f}/s", None, None),
    ("Drain a full outbox", "{drain:,.0f}/s", ("drain", "baseline"), 20),
    ("", "", ("drain", "ceiling"), 0.6),
    ("Feed to tables, all of `run --once`", "{whole:,.0f}/s", ("whole", "baseline"), 15),
    ("Only `status` changes", "{restatus:,.0f}/s", ("restatus", "baseline"), 28),
    ("The relay alone", "{relay:,.0f}/s", ("relay", "baseline"), 80),
    ("One applier, which two drain", "{one_applier:,.0f}/s", ("drain", "one_applier"), 1.6),
    ("Baseline on MariaDB", "{mariadb_baseline:,.0f}/s", None, None),
    ("Drain to MariaDB", "{mariadb:,.0f}/s", ("mariadb", "mariadb_baseline"), 8),
    ("Commit to visible row, median", "{median_ms:.1f} ms", ("median_ms", "document_ms"), -5),
    ("Commit to visible row, p99", "{p99_ms:.1f} ms", ("p99_ms", "document_ms"), -25),
    ("1% of the wrong type", "{mistyped:,.0f}/s", ("mistyped", "drain"), 0.5),
    ("1% refused by a `CHECK`", "{refused:,.0f}/s", ("refused", "drain"), 0.5),
    *(
        (
            f"CPU with {percent}% refused by {cause}",
            f"{{{rule}_{percent}:.1f}} s",
            (f"{rule}_{percent}", f"{rule}_0"),
            -5,
        )
        for rule, cause in (
            ("check", "a `CHECK`"),
            ("trigger", "a trigger"),
            ("key", "a foreign key"),
        )
        for percent in (30, 100)
    ),
    (
        "Drain with `new_fields: add`, nothing new",
        "{drain_add:,.0f}/s",
        ("drain_add", "drain_ignore"),
        0.87,
    ),
    ("Ten times the orders", "{large_rate:,.0f}/s", ("large_rate", "small_rate"), 0.75),
    ("Its largest process", "{large_mb:.0f} MB", ("large_mb", "small_mb"), -1.2),
    ("`verify --deep` of those", "{large_verify:,.0f}/s", None, None),
    ("Its size", "{large_verify_mb:.0f} MB", ("large_verify_mb", "small_verify_mb"), -1.2),
    (
        "Backfill of those, for a new parent column",
        "{backfill:,.0f}/s",
        ("backfill", "first_load"),
        0.6,
    ),
    ("A live change meanwhile, p99", "{backfill_p99:.2f} s", ("backfill_p99", "second"), -2),
    (
        "Backfill that rewrites every table",
        "{full_backfill:,.0f}/s",
        ("full_backfill", "first_load"),
        0.6,
    ),
    (
        "A live change meanwhile, p99",
        "{full_backfill_p99:.2f} s",
        ("full_backfill_p99", "second"),
        -2,
    ),
    ("Idle, all processes", "{idle_percent:.2f}% of a core", None, None),
    (
        "200 idle jobs",
        "{jobs_percent:.1f}% of a core, {jobs_server_percent:.1f}% in Postgres, "
        "{jobs_connections:.0f} connections",
        None,
        None,
    ),
    ("2,000 databases: the first load", "{databases_load_seconds:.0f} s", None, None),
    ("A write to a quiet one, at worst", "{databases_visible_seconds:.1f} s", None, None),
    (
        "Their idle relay",
        "{databases_idle_percent:.1f}% of a core, {databases_mb:.0f} MB",
        None,
        None,
    ),
    ("`rowcast --help`", "{help_ms:.0f} ms", ("help_ms", "bare_ms"), -5),
]
AGAINST = {
    "baseline": "the baseline",
    "ceiling": "the ceiling",
    "one_applier": "as fast",
    "mariadb_baseline": "that baseline",
    "document_ms": "the baseline's time per document",
    "first_load": "their first load",
    "second": "a second",
    "drain": "the clean drain",
    **dict.fromkeys(("check_0", "trigger_0", "key_0"), "the CPU with none refused"),
    "drain_ignore": "the drain with `ignore`",
    "small_rate": "the rate at 50,000",
    "small_mb": "the size at 50,000",
    "small_verify_mb": "the size at 50,000",
    "bare_ms": "Python with typer",
}
BARS = {
    "Baseline": "baseline",
    "Feed to tables": "whole",
    "Drain": "drain",
    "Only status changes": "restatus",
    "Ceiling (COPY)": "ceiling",
}


def table(figures):
    """A negative goal is an upper bound. Rows whose figures were not measured are left out."""
    figures = figures | (
        {"document_ms": 1000 / figures["baseline"]} if "baseline" in figures else {}
    )
    figures["second"] = 1
    lines = ["| Measure | Result | Ratio | Goal |", "|---|---|---|---|"]
    for name, result, pair, goal in ROWS:
        try:
            cells = [name, result.format(**figures), "", ""]
        except KeyError:
            continue
        if pair and set(pair) <= set(figures):
            ratio = figures[pair[0]] / figures[pair[1]]
            met = ratio >= goal if goal > 0 else ratio <= -goal
            bound = f"{'≥' if goal > 0 else '≤'} {abs(goal):g}: {'met' if met else '**missed**'}"
            cells[2:] = f"{ratio:.{2 if ratio < 2 else 1}f} times {AGAINST[pair[1]]}", bound
        if any(cells):
            lines.append(f"| {' | '.join(cells)} |")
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
