"""Run the validation study, and write its tables and figures. Running it again resumes it."""

import argparse
from pathlib import Path

from kalkayotl.catalog.store import Store

from . import claims, figures, study, tables

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(prog="tox -e validate --", description=__doc__)
    add = parser.add_argument
    add("--full", action="store_true", help="run the paper's whole grid of 2100 clusters")
    add(
        "--only",
        nargs="*",
        choices=study.EXPERIMENTS,
        default=study.EXPERIMENTS,
        help="run these experiments; with none, only report the fits that are saved",
    )
    add("--workers", type=int, help="local processes (default: one for each core)")
    add("--scheduler", help="a Dask scheduler whose workers can import this checkout")
    add("--store", type=Path, default=ROOT / "build" / "validation", help="where fits are saved")
    add("--report", type=Path, default=ROOT / "docs" / "validation", help="where results go")
    add("--data", type=Path, default=ROOT.parent / "shared" / "data", help="real member lists")
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        print(f"Leaving out the real clusters: there is no folder {arguments.data}.")

    results = study.run(
        Store(arguments.store),
        only=arguments.only,
        full=arguments.full,
        data=arguments.data,
        workers=arguments.workers,
        client=arguments.scheduler,
    )
    if results.fits.empty:
        parser.error(f"{arguments.store} holds no fits to report")
    arguments.report.mkdir(parents=True, exist_ok=True)
    tables.write_all(results, arguments.report)
    claims.write(results, arguments.report)
    figures.write_all(results, arguments.report)
    print(tables.overview(results).to_string(index=False))
    print(f"The tables and figures are in {arguments.report}.")


if __name__ == "__main__":
    main()
