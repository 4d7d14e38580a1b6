"""The `crabpgm solve` command, which plans held beams for a network file."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crabpgm.cli.planning import (
    Down,
    Fairness,
    MapFile,
    NetworkFile,
    PlotEdges,
    PositionError,
    SettingChanges,
    ZonesFile,
    check_views,
    load_with_settings,
    metrics_text,
    naming_file,
    option,
    with_expected_metrics,
    write_views,
)
from crabpgm.cli.simulation_options import parse_assignments
from crabpgm.cli.terminal import counted, say, say_json

if TYPE_CHECKING:
    from crabpgm.planning.plan import Plan
    from crabpgm.radio.network import Network


_METHODS = (
    "crab-plus; without a centre, crab-distributed or crab; a baseline: dsa, dbscan, cawbm or "
    "anneal; or your own, as package.module:function."
)
_NEVER_WORSE = ("crab-plus", "anneal")
"""The methods that never return a worse plan than the one they start from."""
_USUAL_ERROR_M, _LINKS_TO_SAMPLE, _MOST_DRAWS = 1.0, 30_000, 8


def command(
    network_file: NetworkFile,
    method: Annotated[str, option("M", _METHODS)] = "crab-plus",
    fairness: Fairness = 0.1,
    seed: Annotated[int, option("N", "The same seed gives the same plan.")] = 0,
    time_limit: Annotated[
        float | None, option("S", "Search for this many seconds; agents stop by then.")
    ] = None,
    position_error: PositionError = None,
    output: Annotated[
        Path | None, option("PLAN", "Write the plan: .json, .csv or .geojson.", "--output", "-o")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the plan as JSON.")] = False,
    plot: MapFile = None,
    plot_edges: PlotEdges = False,
    zones: ZonesFile = None,
    export_mrf: Annotated[
        Path | None, option("FILE", "Write the network's MRF, as crab solves it, as UAI.")
    ] = None,
    start: Annotated[Path | None, option("PLAN", "Improve this plan.")] = None,
    switch_cost: Annotated[
        float | None, option("U", "The utility that it costs to change a beam of --start.")
    ] = None,
    horizon: Annotated[
        float | None, option("S", "Plan for where the vehicles will be over this many seconds.")
    ] = None,
    zone_size: Annotated[
        float | None, option("M", "Plan for vehicles grouped into squares of this side.")
    ] = None,
    criteria: Annotated[
        str | None,
        option("A,B", "What joins two gNBs: coverage, distance, los.  [default: coverage]"),
    ] = None,
    overlap: Annotated[
        float | None, option("X", "The coverage criterion's threshold.  [default: 0.15]")
    ] = None,
    distance: Annotated[
        float | None, option("M", "The distance criterion's threshold.  [default: 400]")
    ] = None,
    candidates: Annotated[int | None, option("N", "The most states that a gNB lists.")] = None,
    exchanges: Annotated[
        int | None, option("N", "How many times a gNB may send (crab-distributed and dsa).")
    ] = None,
    loss: Annotated[float | None, option("P", "The chance that a message is lost.")] = None,
    delay: Annotated[int | None, option("N", "The most exchanges by which one is late.")] = None,
    down: Down = None,
    changes: SettingChanges = None,
    other: Annotated[
        list[str] | None,
        option("NAME=VALUE", "Any other option, such as decision=most-probable.", "--option"),
    ] = None,
) -> None:
    """Plan the beams that every gNB holds.

    Prints a short summary, or with --json the whole plan.
    """
    from crabpgm.formats.outputs.plans import check_plan_output, load_plan, save_plan
    from crabpgm.planning.evaluation import encode_decision
    from crabpgm.planning.precompile import compiling_ahead
    from crabpgm.planning.registry import find_method
    from crabpgm.planning.solver import check_options, require_kind, solve
    from crabpgm.support.clock import now_s
    from crabpgm.support.writing import check_outputs

    flags = {"criteria": criteria, "overlap": overlap, "distance_m": distance}
    flags |= {"candidates": candidates, "horizon_s": horizon, "time_limit_s": time_limit}
    flags |= {"exchanges": exchanges, "loss": loss, "delay": delay}
    flags["down"] = ",".join(down) if down else None
    flags |= {"position_error_m": position_error, "switch_cost": switch_cost}
    options: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    options |= {"seed": seed, "fairness": fairness} | parse_assignments(other)
    require_kind(method, find_method(method).makes, "plan")
    check_options(method, options, starts=start is not None)
    if output is not None:
        check_plan_output(output)
    check_views(zones, plot, plot_edges)
    network = load_with_settings(network_file, changes)
    check_outputs([output, plot, zones, export_mrf], [*network.sources, start])
    first = None
    if start is not None:
        with naming_file(start):
            encode_decision(network, first := load_plan(start))

    began_s = now_s()
    planned = network if zone_size is None else network.grouped(zone_size)
    with compiling_ahead(planned) if method == "crab-plus" else contextlib.nullcontext():
        plan = solve(planned, method, start=first, **options)
    if zone_size is not None:
        plan = _rescore_ungrouped(
            plan, first if method in _NEVER_WORSE else None, network, zone_size
        )
    taken_s = now_s() - began_s
    plan, fairness = with_expected_metrics(network, plan), plan.settings["fairness"]

    if output is not None:
        save_plan(plan, output, network=network)
    if export_mrf is not None:
        _export_mrf(planned, plan, export_mrf)
    write_views(network, plan, fairness, zones, plot, plot_edges)
    if as_json:
        say_json(plan.to_dict())
    else:
        say(_summary(network, plan, taken_s))


def _rescore_ungrouped(
    plan: "Plan", start: "Plan | None", network: "Network", zone_size_m: float
) -> "Plan":
    """Score a plan made for grouped zones on the original network, and return it.

    If the start plan scores better there, its beams are returned instead.
    """
    from crabpgm.planning.evaluation import evaluate

    candidates = [plan]
    if start is not None:
        beams = {name: start.beams.get(name, ()) for name in network.gnb_ids}
        candidates.append(replace(plan, beams=beams, marginals={}))
    fairness, error_m = plan.settings["fairness"], plan.settings.get("position_error_m", 0.0)

    def expected_utility(one: "Plan") -> float:
        return evaluate(network, one, fairness=fairness, position_error_m=error_m).expected.utility

    plan = max(candidates, key=expected_utility) if start is not None else plan
    metrics = evaluate(network, plan, fairness=fairness)
    return replace(plan, metrics=metrics, settings={**plan.settings, "zone_size_m": zone_size_m})


def _export_mrf(network: "Network", plan: "Plan", path: Path) -> None:
    """Write the network's MRF as a UAI file, built with the options that the plan was made with."""
    from crabpgm.mrf.io.uai import write_uai
    from crabpgm.planning.compatibility import compile_mrf

    names = ["seed", "criteria", "combine", "overlap", "distance_m"]
    if plan.method == "crab":
        names += ["candidates", "chi", "position_error_m"]
    shared = {name: plan.settings[name] for name in names if name in plan.settings}
    write_uai(compile_mrf(network, **shared), path)


def _summary(network: "Network", plan: "Plan", taken_s: float) -> str:
    """Format the summary that `solve` prints: the network, the plan, its metrics and messages."""
    from crabpgm.cli.contents import contents

    assert plan.metrics is not None
    beams = counted(sum(map(len, plan.beams.values())), "beam")
    lines = [
        f"network     {contents(network)}",
        f"plan        {beams} by {plan.method}, in {taken_s:.2f} s",
        metrics_text(plan.metrics, int(network.vehicles.sum()), plan.settings["fairness"]),
    ]
    if "position_error_m" not in plan.settings and network.channel.model != "paths":
        lines.append(_position_error_line(network, plan))
    if (run := plan.inference) and run.bytes_sent:
        lines.append(
            f"messages    {run.messages_sent:,}, of {run.bytes_sent:,} bytes in all; the busiest "
            f"gNB, {run.busiest_gnb!r}, sent {run.busiest_messages:,}, of {run.busiest_bytes:,}"
        )
    if run and "exchanges" not in plan.settings:
        rounds, last = (
            (f" over {run.rounds} rounds", " in the last") if run.rounds > 1 else ("", "")
        )
        lines.append(
            f"inference   {'converged' if run.converged else 'did not converge'}: "
            f"{counted(run.iterations, 'iteration')}{rounds}, "
            f"{len(run.pruned_edges):,} of {counted(len(run.edges), 'edge')} pruned{last}"
        )
    return "\n".join(lines)


def _position_error_line(network: "Network", plan: "Plan") -> str:
    """Format the summary's estimate of what the plan delivers under 1 m of position error.

    A few draws are enough, and the larger the network, the less they differ.
    """
    from crabpgm.planning.evaluation import evaluate
    from crabpgm.radio.geometry import pairs_in_range

    links = len(pairs_in_range(network.gnb_xy, network.zone_xy, network.radio.range_m)[0])
    draws = min(max(_LINKS_TO_SAMPLE // max(links, 1), 1), _MOST_DRAWS)
    fairness = plan.settings["fairness"]
    mean = evaluate(
        network, plan, fairness=fairness, position_error_m=_USUAL_ERROR_M, draws=draws
    ).expected
    return (
        f"at 1 m      about {mean.total_rate_gbps:,.1f} Gb/s and utility {mean.utility:,.1f}, "
        "if positions are that far off; --position-error 1 plans for it"
    )
