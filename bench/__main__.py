"""Runs every measure in turn, several times over, and prints the medians."""

import argparse
import compileall
import os
import statistics
import sys
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path

from bench import report
from bench.measures import Measures
from tests.support.sources.clients import REAL_COUCHDB
from tests.support.targets.mariadb import MariaDb
from tests.support.targets.postgres import Postgres

NAMES = [name for name in vars(Measures) if not name.startswith("_")]
NEED_COUCHDB = () if os.environ.get(REAL_COUCHDB) else ("couchdb", "many_databases", "plans")

parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
parser.add_argument(
    "--only", nargs="+", choices=NAMES, default=[n for n in NAMES if n not in NEED_COUCHDB]
)
parser.add_argument("--runs", type=int, default=3)
parser.add_argument("--orders", type=int, default=50_000)
parser.add_argument("--chart", type=Path, help="write an SVG here")
arguments = parser.parse_args()
if lacking := [name for name in arguments.only if name in NEED_COUCHDB]:
    parser.error(f"{lacking[0]} needs {REAL_COUCHDB}, with an admin's login")

# As installing would, even where Python is told to write no bytecode.
for package in ("rowcast", "relay", "applier", "outbox"):
    compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)

results = defaultdict(list)
with ExitStack() as stack:
    postgres = stack.enter_context(closing(Postgres(fsync="on")))
    mariadb = (
        stack.enter_context(closing(MariaDb(durable=True))) if "mariadb" in arguments.only else None
    )
    measures = Measures(arguments.orders, postgres, mariadb, stack)
    for run in range(1, arguments.runs + 1):
        for name in arguments.only:
            for figure, value in getattr(measures, name)().items():
                results[figure].append(value)
                print(f"run {run}: {figure} {value:,.2f}", file=sys.stderr)

medians = {figure: statistics.median(values) for figure, values in results.items()}
print(report.table(medians))
if arguments.chart:
    arguments.chart.write_text(report.chart(medians))
