"""Describes the public interface of whichever crabpgm is importable.

To record a release: python tests/promises/interface.py > tests/promises/interfaces/COMMIT.json
"""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import typer.main

import crabpgm
from crabpgm.cli.app import app

SPECIAL = {"__len__", "__iter__", "__getitem__", "__contains__", "__call__"}


def parameters(function):
    """Each as "name", "name=default", "*name" or "**name"; a "*" precedes the keyword-only."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return []
    bare = [one.replace(annotation=one.empty) for one in signature.parameters.values()]
    listed = []
    for one in bare:
        if one.kind is one.KEYWORD_ONLY and not any(text.startswith("*") for text in listed):
            listed.append("*")
        if not one.name.startswith("_") and one.name != "self":
            listed.append(str(one))
    return listed


def members(kind):
    names = {name for name in dir(kind) if name in SPECIAL or not name.startswith("_")}
    if dataclasses.is_dataclass(kind):
        names |= {one.name for one in dataclasses.fields(kind) if not one.name.startswith("_")}
    return sorted(names - set(dir(BaseException)))


def python_names():
    """By dotted name: a callable's parameters, or None for an attribute."""
    found = {}
    for name in crabpgm.__all__:
        value = getattr(crabpgm, name)
        found[name] = parameters(value)
        for member in members(value) if inspect.isclass(value) else []:
            attribute = getattr(value, member, None)
            ours = inspect.isfunction(attribute) or inspect.ismethod(attribute)
            found[f"{name}.{member}"] = parameters(attribute) if ours else None
    return found


def attributes():
    """Of the objects that users are handed, whether or not their classes are exported."""
    network = crabpgm.generate_city(size=2)
    mrf = crabpgm.PairwiseMRF()
    mrf.add_variable("a", 2)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trace.csv").write_text("time,id,x,y\n0,v,5,5\n1,v,6,5\n")
        trace = crabpgm.load_trace(Path(folder, "trace.csv"))
        simulation = crabpgm.simulate(network, trace, methods=["cawbm"], step_s=0.5)
    objects = {
        "belief_propagation()": crabpgm.belief_propagation(mrf),
        "infer()": crabpgm.infer(mrf),
        "evaluate_zones()": crabpgm.evaluate_zones(network, {}),
        "crab-distributed inference": crabpgm.solve(network, "crab-distributed").inference,
        "plan.inference": crabpgm.solve(network, "crab").inference,
        "network.radio": network.radio.model_dump(),
        "network.channel": network.channel.model_dump(),
        "network.buildings": network.buildings,
        "load_trace()": trace,
        "simulation.to_dict()": simulation.to_dict(),
        "simulation.settings": simulation.settings.model_dump(),
        "simulation.methods[]": (result := simulation.methods["cawbm"]),
    }
    for table in ("metrics", "vehicles", "gnbs", "beams", "zones", "periods"):
        objects[f"simulation.methods[].{table}"] = getattr(result, table)
    return {
        name: sorted(
            key for key in (value if isinstance(value, dict) else dir(value)) if key[0] != "_"
        )
        for name, value in objects.items()
    }


def bases():
    return {
        name: [base.__name__ for base in value.__mro__[1:-1]]
        for name in crabpgm.__all__
        if inspect.isclass(value := getattr(crabpgm, name)) and issubclass(value, BaseException)
    }


def commands():
    """For each: its arguments in order, and of each flag whether it takes a value or must come."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        flags = {
            flag: "switch" if one.is_flag else "required" if one.required else "value"
            for one in command.params
            if one.param_type_name == "option"
            for flag in [*one.opts, *one.secondary_opts]
        }
        places = [one.required for one in command.params if one.param_type_name == "argument"]
        found[name] = {"arguments_required": places, "flags": flags}
    return found


def options():
    """The keywords that `solve` takes for each method."""
    from crabpgm.planning.solver import option_names

    methods = ["anneal", "cawbm", "crab", "crab-distributed", "crab-plus", "dbscan", "dsa"]
    return {method: sorted(option_names(method)) for method in methods}


if __name__ == "__main__":
    sections = (
        f' "{section.__name__}": {{\n'
        + ",\n".join(
            f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in section().items()
        )
        + "\n }"
        for section in (python_names, attributes, bases, commands, options)
    )
    print("{\n" + ",\n".join(sections) + "\n}")
