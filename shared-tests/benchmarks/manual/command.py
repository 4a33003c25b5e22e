"""Measure what is named, then write the manual's tables and pictures from the saved results."""

from benchmarks.__main__ import parse
from benchmarks.manual import pictures, tables
from benchmarks.manual.measurements import MEASUREMENTS, measure


def configure(parser):
    parser.add_argument(
        "--measure", nargs="+", choices=[*MEASUREMENTS, "all"], default=[], help="run these first"
    )
    parser.add_argument("--styrene", metavar="PROGRAM", help="where STYRENE was built")
    parser.add_argument("--nist", metavar="FOLDER", help="with NIST's files, such as Misra1a.dat")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    def run(words):
        own = parse(words)
        own.jobs = arguments.jobs
        own.run(own)

    paths = {name: path for name in ("styrene", "nist") if (path := getattr(arguments, name))}
    for name in MEASUREMENTS if "all" in arguments.measure else arguments.measure:
        measure(name, run, paths)
    for page in tables.PAGES:
        page.write_text(tables.rewritten(page), "utf-8")
    pictures.draw_all()
