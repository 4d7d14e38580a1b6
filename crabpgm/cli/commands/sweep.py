"""Implements `crabpgm sweep`, which simulates a grid of methods, settings, draws and seeds."""

import re
from pathlib import Path
from typing import Annotated

import typer

from crabpgm.cli.planning import NetworkFile, parse_changes
from crabpgm.cli.simulation_options import (
    TRACE_HELP,
    Methods,
    SimulationOptions,
    format_table,
    parse_assignments,
    with_simulation_options,
)
from crabpgm.cli.terminal import progress, say, tell
from crabpgm.errors import InputError

_MOST_SEEDS = 100_000
_MOST_PAIRS_SHOWN = 24


@with_simulation_options
def command(
    network_file: NetworkFile,
    more_traces: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FCD]...", help="More traces, as --trace traffic-*.csv gives."),
    ] = None,
    *,
    trace: Annotated[
        list[Path],
        typer.Option(metavar="FCD", help=f"{TRACE_HELP} Each of several is a traffic draw."),
    ],
    methods: Methods = "crab",
    shared: SimulationOptions,
    draws: Annotated[
        int,
        typer.Option(
            min=1,
            max=10_000,
            metavar="N",
            help="Take N stretches of each trace, far apart, as draws.",
        ),
    ] = 1,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=X,Y",
            help="Values to try for a radio or channel setting, as max_beams=4,2, or for an "
            "option, as cawbm.min_snr_db=30,40,55. Repeatable.",
        ),
    ] = None,
    against: Annotated[
        str | None,
        typer.Option(metavar="METHOD", help="Compare every other method with this one."),
    ] = None,
    criteria: Annotated[
        str,
        typer.Option(
            metavar="A,B",
            help="Graphs to try: coverage, distance, los, or several joined as coverage+los.  "
            "[default: those given thresholds, or coverage]",
            show_default=False,
        ),
    ] = "",
    overlaps: Annotated[
        str, typer.Option(metavar="X,Y", help="Thresholds for coverage.", show_default=False)
    ] = "",
    distances: Annotated[
        str, typer.Option(metavar="M,N", help="Thresholds for distance.", show_default=False)
    ] = "",
    seeds: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="Such as 0,1,7 or 0-9.  [default: 0-4, or one for each of several draws]",
        ),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=1024,
            help="Local Dask workers; 0 runs serially, without Dask.  [default: one per core]",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Use this Dask cluster instead, as tcp://HOST:PORT."),
    ] = None,
) -> None:
    """Simulate a grid of methods, settings, traffic draws and seeds, on Dask.

    DIR gets sweep.csv with means, gains.csv with paired comparisons, both with 95% confidence
    intervals, and figures. Finished runs are kept there, so the same command resumes a sweep that
    was stopped. The exit status is 1 if a run failed.
    """
    from crabpgm.experiments.cluster import DaskExecutor
    from crabpgm.experiments.draws import window_starts
    from crabpgm.experiments.estimates import choose_pairs, compare, estimates
    from crabpgm.experiments.grid import build_grid, repeat_for_draws
    from crabpgm.experiments.sweep import run_serially, sweep
    from crabpgm.formats.network import change_settings
    from crabpgm.formats.outputs import sweep_files as tables
    from crabpgm.formats.outputs.folder import check_folder, output_folder

    if scheduler and workers is not None:
        raise InputError("--workers starts local workers, and --scheduler has its own; give one")
    base, output = shared.settings(methods), shared.output
    files = [str(path) for path in (*trace, *(more_traces or ()))]
    seeds = ("0" if len(files) * draws > 1 else "0-4") if seeds is None else seeds
    thresholds = _numbers(overlaps, "--overlaps"), _numbers(distances, "--distances")
    runs = build_grid(base, _seeds(seeds), _items(criteria), *thresholds, _axes(vary))
    pairs = choose_pairs(runs, against)
    network = shared.load_network(network_file)
    for changes in dict.fromkeys(run.network_changes for run in runs):
        change_settings(network, dict(changes), "--vary")
    traces = [shared.load_trace(file, network) for file in files]
    drawn = [
        (each, start_s)
        for each in traces
        for start_s in window_starts(each, shared.with_start(base, each), draws)
    ]
    runs = repeat_for_draws(runs, [start_s for _, start_s in drawn])

    # matplotlib is slow to load, and a bad input should not wait for it.
    from crabpgm.plots import varied as varied_charts
    from crabpgm.plots.charts import check_image_format
    from crabpgm.plots.connectivity import FIGURE_NAMES, write_connectivity
    from crabpgm.plots.tradeoff import FIGURE_NAME, write_tradeoff

    images = check_image_format(shared.images)
    executor = run_serially if workers == 0 else DaskExecutor(scheduler, workers)
    names = [*tables.SWEEP_NAMES, FIGURE_NAMES, FIGURE_NAME, varied_charts.FIGURE_NAMES]
    inputs = [*network.sources, *files, *(each.text for each in base.specs if each.stored)]
    check_folder(output, names, inputs)
    with progress("runs") as update:
        store = tables.RunFiles(output / "runs")
        outcomes = sweep(network, [each for each, _ in drawn], runs, store, executor, update)
    means, gains = estimates(runs, outcomes), compare(runs, outcomes, pairs)
    sources: dict[str, object] = {"network": str(network_file), "trace": files[0]}
    sources |= {"set": parse_changes(shared.changes)} if shared.changes else {}
    sources_of_draws = [{"trace": each.path, "start_s": start_s} for each, start_s in drawn]
    with output_folder(output, names, inputs) as staging:
        tables.write_runs(staging, {**sources, "draws": sources_of_draws}, runs, outcomes)
        tables.write_estimates(staging, means, gains)
        write_connectivity(means, staging, images)
        write_tradeoff(means, staging, images)
        varied_charts.write_varied(means, staging, images)
    say(format_table(tables.estimate_rows(means), words=2))
    if 0 < len(gains) <= _MOST_PAIRS_SHOWN:
        say("\n" + format_table(tables.comparison_rows(gains), words=2))
    say(f"Table: {output / 'sweep.csv'}" + f"\nPaired gains: {output / 'gains.csv'}" * bool(gains))
    if failed := sum(bool(each.failure) for each in outcomes):
        tell(
            f"error: {failed} of {len(runs)} runs failed, as {output / 'runs.csv'} records, and "
            "are left out of the means; the same command tries them again"
        )
        raise typer.Exit(1)


def _axes(vary: list[str] | None) -> dict[str, list[str]]:
    """Parse each NAME=X,Y of `--vary`. A setting such as `radio.max_beams` loses its section."""
    from crabpgm.formats.network.settings import setting_name

    return {
        (key.startswith(("radio.", "channel.")) and setting_name(key)) or key: _items(values)
        for key, values in parse_assignments(vary, "--vary").items()
    }


def _items(text: str) -> list[str]:
    """Split text at commas and spaces into a list of items."""
    return text.replace(",", " ").split()


def _numbers(text: str, name: str) -> list[float]:
    """Parse the comma-separated numbers that were given for the flag `name`."""
    try:
        return [float(item) for item in _items(text)]
    except ValueError:
        raise InputError(f"{name} takes numbers with commas between, not {text!r}") from None


def _seeds(text: str) -> list[int]:
    """Parse a list of seeds and ranges of seeds, such as `0,1,7` or `0-9`."""
    seeds: list[int] = []
    for item in _items(text):
        found = re.fullmatch(r"(\d{1,19})(?:-(\d{1,19}))?", item)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (1, 0)
        if not 0 <= last - first < _MOST_SEEDS - len(seeds):
            raise InputError(
                f"--seeds takes up to {_MOST_SEEDS:,} whole numbers, as 0,1,7 or 0-9, not {item!r}"
            )
        seeds += range(first, last + 1)
    return seeds
