"""Runs one method through a simulation: its plans, and the beams that they put on the air."""

import functools
import math
import time
import warnings
from typing import Any

import numpy as np

from crabpgm.errors import CrabWarning
from crabpgm.planning.plan import Plan
from crabpgm.planning.solver import option_names, solve
from crabpgm.radio.codebook import OFF, Codebook
from crabpgm.radio.network import Network
from crabpgm.simulation.settings import Settings
from crabpgm.simulation.timeline import TIME_SLACK_S
from crabpgm.support.arrays import Floats, Ints

_SEED_STRIDE = 1_000_003
_DRAW_STREAM = 2


class Controller:
    """Nothing that it is given, or draws, depends on the other methods in the run.

    `settings` are those of its method alone.
    """

    def __init__(self, codebook: Codebook, settings: Settings) -> None:
        (entrant,) = settings.entrants
        self._method, self._codebook, self._settings = entrant.method, codebook, settings
        decision = settings.options.get("decision", "sample")
        self._samples = entrant.ours == "crab" and decision in ("sample", "uniform")
        self._rng = np.random.default_rng([settings.seed, _DRAW_STREAM])
        self._plan: Plan | None = None
        self._states: Ints = codebook.empty_assignment()[:, None]
        self._thresholds: Floats = np.zeros((len(self._states), 0))
        self._choice = codebook.empty_assignment()
        self._elapsed_s = self._redraw_at_s = 0.0
        if self._samples and (settings.redraw_s or math.inf) < settings.step_s:
            message = f"beams are redrawn at most once a step, which is {settings.step_s:g} s"
            warnings.warn(f"redraw_s: {message}", CrabWarning, stacklevel=2)

    def plan(self, present: Network, period: int) -> tuple[Plan, float]:
        """Plan a period from the network as it is at its start. Also gives the seconds taken."""
        settings = self._settings
        options: dict[str, Any] = settings.options | {
            "seed": (settings.seed + _SEED_STRIDE * period) % 2**63,
            "fairness": settings.fairness,
            "time_limit_s": settings.time_limit_s,
            "position_error_m": settings.position_error_m if settings.plan_for_error else 0.0,
        }
        if self._method.starts:
            options["start"] = self._plan if settings.warm_start else None
        if "horizon_s" in option_names(self._method):
            options["horizon_s"] = settings.period_s if settings.forecast else 0.0
        began_s = time.perf_counter()
        with warnings.catch_warnings():
            # Roads are empty now and then. The simulator warns if they always are.
            warnings.filterwarnings("ignore", ".*every gNB stays silent", CrabWarning)
            # Here the error is a fact of the scenario, and not a request that goes unmet.
            warnings.filterwarnings("ignore", ".*does not plan for position_error_m", CrabWarning)
            plan = solve(present, self._method, **options)
        taken_s = time.perf_counter() - began_s
        self._plan, self._elapsed_s, self._redraw_at_s = plan, 0.0, 0.0
        if self._samples:
            self._tabulate_marginals(plan, present.gnb_ids)
        else:
            self._choice = self._codebook.encode(plan.beams)
        return plan, taken_s

    def choice(self, length_s: float) -> Ints:
        """The beams for the next step: the plan's, or for `crab` the latest draw from each π_g."""
        now_s = self._elapsed_s + TIME_SLACK_S
        if self._samples and now_s >= self._redraw_at_s:
            gnbs = len(self._states)
            state = (self._rng.random((gnbs, 1)) >= self._thresholds).sum(axis=1)
            self._choice = self._states[np.arange(gnbs), state]
            if redraw_s := self._settings.redraw_s:
                self._redraw_at_s = (now_s // redraw_s + 1) * redraw_s
        self._elapsed_s += length_s
        return self._choice

    def _tabulate_marginals(self, plan: Plan, gnb_ids: tuple[str, ...]) -> None:
        marginals = [plan.marginals[name] for name in gnb_ids]
        number = functools.cache(self._codebook.number)
        most = max(map(len, marginals), default=1)
        self._states = np.full((len(gnb_ids), most, self._codebook.rf_chains), OFF, np.int64)
        self._thresholds = np.full((len(gnb_ids), most - 1), np.inf)
        for gnb, marginal in enumerate(marginals):
            probabilities = [probability for probability, _ in marginal]
            self._thresholds[gnb, : len(marginal) - 1] = np.cumsum(probabilities)[:-1]
            for state, (_, configuration) in enumerate(marginal):
                self._states[gnb, state, : len(configuration)] = list(map(number, configuration))
