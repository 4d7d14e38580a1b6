"""`crabpgm solve`."""

import contextlib
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crabpgm.cli.planning import Fairness, NetworkFile, load_feasible_plan, metrics_text
from crabpgm.cli.scenario import planner_options
from crabpgm.cli.terminal import counted, say, say_json

if TYPE_CHECKING:
    from crabpgm.planning.plan import Plan
    from crabpgm.radio.network import Network


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


def command(
    network_file: NetworkFile,
    method: Annotated[str, _option("M", "crab-plus, crab, dbscan, cawbm or anneal.")] = "crab-plus",
    fairness: Fairness = 0.1,
    seed: Annotated[int, _option("N", "The same seed gives the same plan.")] = 0,
    time_limit: Annotated[
        float | None, _option("S", "Search for this many seconds (crab-plus and anneal).")
    ] = None,
    output: Annotated[
        Path | None, _option("PLAN", "Write the plan: .json, .csv or .geojson.", "--output", "-o")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the plan as JSON.")] = False,
    plot: Annotated[Path | None, _option("FILE", "Draw a map: .png, .svg or .pdf.")] = None,
    export_mrf: Annotated[
        Path | None, _option("FILE", "Write the network's MRF, as crab solves it, as UAI.")
    ] = None,
    start: Annotated[Path | None, _option("PLAN", "Improve this plan.")] = None,
    horizon: Annotated[
        float | None, _option("S", "Plan for where the vehicles will be over this many seconds.")
    ] = None,
    zone_size: Annotated[
        float | None, _option("M", "Plan for vehicles grouped into squares of this side.")
    ] = None,
    criteria: Annotated[
        str | None,
        _option("A,B", "What joins two gNBs: coverage, distance, los.  [default: coverage]"),
    ] = None,
    overlap: Annotated[
        float | None, _option("X", "The coverage criterion's threshold.  [default: 0.15]")
    ] = None,
    distance: Annotated[
        float | None, _option("M", "The distance criterion's threshold.  [default: 400]")
    ] = None,
    candidates: Annotated[int | None, _option("N", "The most states that a gNB lists.")] = None,
    option: Annotated[
        list[str] | None,
        _option("NAME=VALUE", "Any other option of the method, such as decision=most-probable."),
    ] = None,
) -> None:
    """Plan every gNB's beams.

    Prints a short summary, or with --json the whole plan.
    """
    from crabpgm.formats.network import load_network
    from crabpgm.formats.plan import save_plan
    from crabpgm.planning.precompile import compiling_ahead
    from crabpgm.planning.solver import check_options, solve
    from crabpgm.support.writing import check_outputs

    flags = {"criteria": criteria, "overlap": overlap, "distance_m": distance}
    flags |= {"candidates": candidates, "horizon_s": horizon, "time_limit_s": time_limit}
    options: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    options |= {"seed": seed, "fairness": fairness} | planner_options(option)
    check_options(method, options, starts=start is not None)
    _check_names(output, plot)
    network = load_network(network_file)
    check_outputs([output, plot, export_mrf], [*network.sources, start])
    first = None if start is None else load_feasible_plan(start, network)

    began_s = time.perf_counter()
    planned = network if zone_size is None else network.grouped(zone_size)
    with compiling_ahead() if method == "crab-plus" else contextlib.nullcontext():
        plan = solve(planned, method, start=first, **options)
    if zone_size is not None:
        plan = _rescored(plan, first, network, zone_size)
    taken_s = time.perf_counter() - began_s

    if output is not None:
        save_plan(plan, output, network=network)
    if export_mrf is not None:
        _export(planned, plan, export_mrf)
    if plot is not None:
        from crabpgm.plots.map import draw_map
        from crabpgm.plots.saving import save_figure

        save_figure(draw_map(network, plan), plot)
    if as_json:
        say_json(plan.to_dict())
    else:
        say(_summary(network, plan, taken_s))


def _check_names(output: Path | None, plot: Path | None) -> None:
    from crabpgm.formats.plan import check_plan_output

    if output is not None:
        check_plan_output(output)
    if plot is not None:
        from crabpgm.plots.saving import image_format

        image_format(plot)


def _rescored(plan: "Plan", start: "Plan | None", network: "Network", zone_size_m: float) -> "Plan":
    """A plan for grouped vehicles is reported by what it gives them where they really are.

    If that is less than the start gives them, the start stands.
    """
    from dataclasses import replace

    from crabpgm.planning.plan import evaluate

    rivals = [plan]
    if start is not None:
        beams = {name: start.beams.get(name, ()) for name in network.gnb_ids}
        rivals.append(replace(plan, beams=beams, marginals={}))
    scored = [(evaluate(network, one, fairness=plan.settings["fairness"]), one) for one in rivals]
    metrics, plan = max(scored, key=lambda pair: pair[0].utility)
    return replace(plan, metrics=metrics, settings={**plan.settings, "zone_size_m": zone_size_m})


def _export(network: "Network", plan: "Plan", path: Path) -> None:
    from crabpgm.mrf.io.uai import write_uai
    from crabpgm.planning.compatibility import compile_mrf

    names = ["seed", "criteria", "combine", "overlap", "distance_m"]
    if plan.method == "crab":
        names.append("candidates")
    shared = {name: plan.settings[name] for name in names if name in plan.settings}
    write_uai(compile_mrf(network, **shared), path)


def _summary(network: "Network", plan: "Plan", taken_s: float) -> str:
    from crabpgm.cli.contents import contents

    assert plan.metrics is not None
    beams = counted(sum(map(len, plan.beams.values())), "beam")
    lines = [
        f"network     {contents(network)}",
        f"plan        {beams} by {plan.method}, in {taken_s:.2f} s",
        metrics_text(plan.metrics, int(network.vehicles.sum()), plan.settings["fairness"]),
    ]
    if run := plan.inference:
        rounds, last = (
            (f" over {run.rounds} rounds", " in the last") if run.rounds > 1 else ("", "")
        )
        lines.append(
            f"inference   {'converged' if run.converged else 'did not converge'}: "
            f"{counted(run.iterations, 'iteration')}{rounds}, "
            f"{len(run.pruned_edges):,} of {counted(len(run.edges), 'edge')} pruned{last}"
        )
    return "\n".join(lines)
