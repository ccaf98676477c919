"""Measures bigms side by side with the alternatives: python -m benchmarks [CASE ...]"""

import argparse
import compileall
import os
import platform
import sysconfig
from importlib import metadata
from pathlib import Path

from benchmarks import (
    bands,
    bent,
    clusters,
    decisions,
    fits,
    growth,
    joins,
    outgrows,
    peers,
    rates,
    regions,
    shapes,
    surveys,
    targets,
)
from benchmarks.measure import HERE, Settings

CASES = {
    case.__name__: case
    for case in (
        *(surveys.narrow, surveys.strings, surveys.wide, surveys.startup, surveys.score),
        *(shapes.agency_csv, shapes.small_files, shapes.households, shapes.replicates),
        *(fits.groups, fits.lookups, fits.breakdown, shapes.inspect, shapes.ipums),
        *(surveys.checkpoint, targets.targets, targets.nine, targets.memory),
        *(joins.joins, growth.growth, outgrows.outgrows, peers.peers),
        *(rates.rates, rates.areas, decisions.evaluate),
        *(regions.regions, regions.sharp),
        *(bands.links, bands.held_out, bands.bins, bands.smooth),
        *(bent.bent, bent.checked, bent.poverty_test, bent.flexible),
        *(clusters.billion, clusters.pairs, clusters.scaling, clusters.dataframe),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"from {', '.join(CASES)}")
    parser.add_argument("--data", type=Path, default=HERE / "data", help="where surveys are kept")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="a factor for every size")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")

    # Without bytecode, imports take twice as long.
    for folder in (HERE.parent / "bigms", sysconfig.get_path("purelib")):
        compileall.compile_dir(folder, quiet=2)
    versions = ", ".join(f"{n} {metadata.version(n)}" for n in ("polars", "duckdb", "scipy"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {versions}")
    for name in options.cases or CASES:
        print(name)
        CASES[name](Settings(options.data.resolve(), options.repeats, options.scale))


if __name__ == "__main__":
    main()
