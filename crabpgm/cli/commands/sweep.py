"""`crabpgm sweep`."""

import re
from typing import Annotated

import typer

from crabpgm.cli import scenario
from crabpgm.cli.planning import Fairness, NetworkFile
from crabpgm.cli.terminal import progress, say
from crabpgm.errors import InputError

_MOST_SEEDS = 100_000


def command(
    network_file: NetworkFile,
    trace: scenario.TraceFile,
    output: scenario.Folder,
    methods: scenario.Methods = "crab",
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
    seeds: Annotated[str, typer.Option(metavar="LIST", help="Such as 0,1,7 or 0-9.")] = "0-4",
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
    channel: scenario.Channel = None,
    start: scenario.Start = None,
    duration: scenario.Duration = None,
    period: scenario.Period = 1.0,
    step: scenario.Step = 0.01,
    memory: scenario.Memory = 0.1,
    zone_size: scenario.ZoneSize = None,
    fairness: Fairness = 0.1,
    time_limit: scenario.TimeLimit = None,
    option: scenario.Options = None,
    images: scenario.Images = "png",
) -> None:
    """Simulate a grid of methods, graphs and seeds, on Dask.

    DIR gets sweep.csv, with means and 95% confidence intervals, and two connectivity figures.
    Finished runs are kept there, so the same command resumes a sweep that was stopped.
    """
    from crabpgm.formats.folder import check_folder, output_folder
    from crabpgm.formats.network import load_network
    from crabpgm.formats.sweep import SWEEP_NAMES, RunFiles, estimate_rows, write_sweep
    from crabpgm.formats.trace import load_trace
    from crabpgm.simulation.cluster import OnDask
    from crabpgm.simulation.grid import estimates, lay_grid
    from crabpgm.simulation.settings import parse_settings
    from crabpgm.simulation.sweep import serially, sweep

    if scheduler and workers is not None:
        raise InputError("--workers starts local workers, and --scheduler has its own; give one")
    times = {"start_s": start, "duration_s": duration, "period_s": period, "step_s": step}
    base = parse_settings(
        **times,
        options=scenario.planner_options(option),
        methods=methods,
        memory_s=memory,
        channel=channel,
        fairness=fairness,
        time_limit_s=time_limit,
        zone_size_m=zone_size,
    )
    thresholds = _numbers(overlaps, "--overlaps"), _numbers(distances, "--distances")
    runs = lay_grid(base, _seeds(seeds), _items(criteria), *thresholds)
    network = load_network(network_file)
    traffic = load_trace(trace, network=network)

    # matplotlib is slow to load, and a bad input should not wait for it.
    from crabpgm.plots.charts import check_image_format
    from crabpgm.plots.connectivity import FIGURE_NAMES, write_connectivity

    images = check_image_format(images)
    executor = serially if workers == 0 else OnDask(scheduler, workers)
    names, inputs = [*SWEEP_NAMES, FIGURE_NAMES], [*network.sources, str(trace)]
    check_folder(output, names, inputs)
    with progress("runs") as update:
        metrics = sweep(network, traffic, runs, RunFiles(output / "runs"), executor, update)
    means = estimates(runs, metrics)
    with output_folder(output, names, inputs) as draft:
        write_sweep(
            draft, {"network": str(network_file), "trace": str(trace)}, runs, metrics, means
        )
        write_connectivity(means, draft, images)
    say(scenario.aligned(estimate_rows(means), words=2))
    say(f"Table: {output / 'sweep.csv'}")


def _items(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _numbers(text: str, name: str) -> list[float]:
    try:
        return [float(item) for item in _items(text)]
    except ValueError:
        raise InputError(f"{name} takes numbers with commas between, not {text!r}") from None


def _seeds(text: str) -> list[int]:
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
