"""Resolves a `method` argument: a built-in name, a function, its import path or a stored result."""

import functools
import importlib
import inspect
import pkgutil
from dataclasses import replace
from typing import Annotated, Any

from pydantic import ConfigDict, Field, create_model

from crabpgm.errors import InputError
from crabpgm.planning import methods
from crabpgm.planning.options import HorizonOptions
from crabpgm.planning.plan import Plan
from crabpgm.planning.planner import Context, Method, Planner
from crabpgm.planning.schedules import Schedule
from crabpgm.radio.network import Network
from crabpgm.support.spelling import closest_match, did_you_mean
from crabpgm.support.user_errors import wrap_user_errors

MethodLike = str | Planner | Plan | Schedule | Method

METHODS = tuple(module.name.replace("_", "-") for module in pkgutil.iter_modules(methods.__path__))
"""The names of the built-in methods that plan held beams: one for each file in `methods/`."""

SCHEDULE_METHODS = ("coordinated", "per-user")
"""The names of the built-in methods that make schedules, which are in `scheduling/`."""

_FLOAT = Annotated[float, Field(allow_inf_nan=True)]
_SIMPLE_TYPES: dict[str, Any] = {"bool": bool, "int": int, "float": _FLOAT, "str": str}


class _AnyOptions(HorizonOptions):
    """The options of a user's planner that takes `**options`, and so accepts any name."""

    model_config = ConfigDict(extra="allow")


def find_method(given: MethodLike, name: str | None = None) -> Method:
    """Return the `Method` that an argument stands for, or raise `InputError`.

    `name` replaces the method's own, in plans and in messages.
    """
    if isinstance(given, Method):
        found = given
    elif isinstance(given, str):
        found = _from_reference(given) if ":" in given else _built_in(given)
    elif isinstance(given, Plan):
        replay = functools.partial(_replay, Plan(beams=given.beams))
        found = Method("stored-plan", replay, HorizonOptions, True, makes="plan")
    elif isinstance(given, Schedule):
        replay = functools.partial(_replay, Schedule(given.slots))
        found = Method("stored-schedule", replay, HorizonOptions, True, makes="schedule")
    elif callable(given):
        found = _from_function(given)
    else:
        raise InputError(
            f"unknown method {given!r}; give a planner function, a Plan, a Schedule, or one of "
            f"{', '.join(METHODS + SCHEDULE_METHODS)}"
        )
    return found if name is None else replace(found, name=name)


def _built_in(name: str) -> Method:
    """Import and return the built-in method of this name, or raise `InputError` with a hint."""
    names = METHODS + SCHEDULE_METHODS
    if name not in names:
        close = closest_match(name.lower(), names)
        others = f"choose from {', '.join(names)}, or name your own as package.module:function"
        hint = f"did you mean {close!r}?" if close else others
        raise InputError(f"unknown method {name!r}; {hint}")
    folder, module = "methods" if name in METHODS else "scheduling", name.replace("-", "_")
    found: Method = getattr(importlib.import_module(f"crabpgm.planning.{folder}.{module}"), module)
    return found


def _replay(stored: Plan | Schedule, network: Network, context: Context) -> Plan | Schedule:
    """Act as a planner that always returns the same stored plan or schedule."""
    return stored


def _from_function(function: Planner, name: str | None = None) -> Method:
    """Wrap a user's planner function as a `Method`, with its extra arguments as the options."""
    named = function.func if isinstance(function, functools.partial) else function
    name = name or getattr(named, "__name__", type(named).__name__).strip("<>")
    try:
        signature = inspect.signature(function)
        taken = signature.bind_partial(None, None).arguments
    except (TypeError, ValueError):
        raise InputError(f"planner {name} must take two arguments: (network, context)") from None
    fields: dict[str, Any] = {}
    for key, one in signature.parameters.items():
        if key not in taken and one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY):
            if key in HorizonOptions.model_fields or key in ("start", "previous"):
                raise InputError(f"planner {name} cannot have an option {key!r}; see its context")
            if hasattr(HorizonOptions, key):
                raise InputError(f"planner {name}: the name {key!r} is taken; rename that argument")
            if not key.startswith("_"):
                fields[key] = _option_type(one), ... if one.default is one.empty else one.default
    takes_any = any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values())
    base = _AnyOptions if takes_any else HorizonOptions
    options = create_model(name, __base__=base, **fields) if fields else base
    return Method(name, function, options, starts=True)


def _option_type(parameter: inspect.Parameter) -> Any:
    """Return the type that a planner's option is parsed as: by annotation, or else by default."""
    annotation = getattr(parameter.annotation, "__name__", str(parameter.annotation))
    annotation = annotation.removesuffix(" | None")
    if annotation in _SIMPLE_TYPES:
        return _SIMPLE_TYPES[annotation] | None
    if type(parameter.default) is int:
        return int | _FLOAT | None
    return _SIMPLE_TYPES.get(type(parameter.default).__name__, Any) | None


def _from_reference(reference: str) -> Method:
    """Import the planner named "package.module:function", and wrap it as a `Method`."""
    module, _, path = reference.partition(":")
    if not all(part.isidentifier() for part in f"{module}.{path}".split(".")) or module.endswith(
        ".py"
    ):
        raise InputError(f"method {reference!r}: name a planner as package.module:function")
    with wrap_user_errors("planner", reference):
        found: Any = importlib.import_module(module)
    for attribute in path.split("."):
        if not hasattr(found, attribute):
            hint = did_you_mean(attribute, dir(found))
            raise InputError(f"planner {reference}: {module} has no {attribute!r}{hint}")
        found = getattr(found, attribute)
    if not callable(found):
        raise InputError(f"planner {reference}: is a {type(found).__name__}, not a function")
    return replace(
        _from_function(found, reference),
        planner=functools.partial(_call_users_planner, reference, found),
    )


def _call_users_planner(reference: str, function: Any, *arguments: Any, **options: Any) -> Any:
    """Call a user's planner `function`, and turn an exception in it into an `InputError`.

    `reference` is its `module:function`, which names it in the message.
    """
    with wrap_user_errors("planner", reference):
        return function(*arguments, **options)
