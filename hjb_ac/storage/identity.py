"""Tells whether a stored solution belongs to a problem, by the problem's own outputs at stored points."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import Rng, default_dtype, recast
from hjb_ac.model.equation import Equation, equation_of
from hjb_ac.model.optional import boundaries_of, ignores_parts
from hjb_ac.model.sets import Box
from hjb_ac.model.terms.jumps import Marks
from hjb_ac.model.validation.choices import CHOICES

DRAWS = 1 << 14  # of a law that has no density
# What older checkpoints do not say
UNSAID = {
    "stopping": False,
    "jumping": False,
    "number of regimes": 0,
    "ergodic": False,
    "parameter_ranges": {},
    "choices": [],
}


def _declared(equation: Equation) -> dict[str, Any]:
    return {
        "kind": equation.kind,
        "state dimension": equation.columns.states,
        "action dimension": equation.actions.dim,
        "discount": "a method" if equation.discount_varies else equation.discount,
        "maximize": equation.sign < 0,
        "stopping": equation.stops,
        "jumping": equation.problem.jumps is not None,
        "number of regimes": equation.regimes,
        "ergodic": equation.ergodic,
        "choices": [name for name in equation.parts if name in CHOICES],
        "parameter_ranges": {name: [*ends] for name, ends in equation.columns.ranges.items()},
    }


def _parts(equation: Equation) -> dict[str, Any]:
    """Without them, an identity is of a run that ignored those members."""
    dates = equation.dates
    return {
        "boundaries": [repr(boundary) for boundary in boundaries_of(equation.source)],
        "exercise_times": dates and [float(f"{t:.6g}") for t in [0.0] * dates.opening + dates.inner],
        "domain": equation.path_sampled and equation.exit is not None,
    }


def _outputs(equation: Equation, z: Tensor, raw: Tensor, nodes: Tensor | None) -> dict[str, Tensor]:
    a = equation.admissible(z, raw)
    drift, diffusion = equation.dynamics(z, a)
    optional = {"stopping cost": equation.stopping_cost(z)} if equation.stops else {}
    if equation.discount_varies:
        optional["discount"] = equation.rates(z, a)
    if equation.path_sampled and (domain := equation.exit) is not None:
        shape = (
            torch.cat([domain.low, domain.high]) if isinstance(domain, Box) else domain.eta(equation.arguments(z)[-1])
        )
        optional |= {"exit cost": equation.exit_cost(z), "domain": shape}
    if (moves := equation.interventions) and moves.switches:
        optional["switching cost"] = equation.problem.switching_cost(*equation.arguments(z))
    if moves and moves.impulses:
        raw_impulse = torch.linspace(-3, 3, len(z)).to(z).sinh()[:, None].expand(-1, moves.impulses.dim)
        move = moves.push(z, moves.impulses.project(raw_impulse))
        optional |= {"impulse": move.landing, "impulse cost": move.cost}
    if equation.regimes:
        optional["regime rate"] = equation.problem.regime_rates(*equation.arguments(z), a)
    if (jumps := equation.jumps) and nodes is not None:
        marks = Marks(pad(nodes.to(z)[:, None], (0, int(equation.regimes > 0))), z.new_ones(1))
        optional |= {"jump rate": jumps.rates(z, a, marks), "jump or its law": jumps.sizes(z, a, marks)}
    return optional | {
        "domain or horizon": equation.eta(z),
        "action set": torch.cat([a, equation.admissible(z, 1e6 * raw)]),
        "drift": drift,
        "diffusion": torch.cat([diffusion.variance.expand_as(z), diffusion.inner(z, z)[:, None]], 1),
        "running cost": equation.cost(z, a),
        "terminal cost": equation.terminal(z),
    }


def _probe(equation: Equation, n: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """n points, actions and marks."""
    rng, actions = equation.rng(0, "identity"), equation.actions
    z = equation.sample(n, rng)
    raw = actions.center + actions.half_width.clamp_max(1) * rng.normal(n, actions.dim)
    law = equation.problem.jumps
    return z, raw, None if law is None else Rng(0, "identity", torch.float64).draw(law, n)


def _log_density(law: Distribution, marks: Tensor) -> Tensor | None:
    """At the marks (B, m); None if the law has none, and empty if they lie outside its support."""
    for dtype in (torch.float64, torch.float32):
        with suppress(RuntimeError):  # NotImplementedError too
            try:
                return law.log_prob(marks.to(dtype).view(-1, *law.batch_shape, *law.event_shape)).double()
            except ValueError:
                return marks.new_zeros(0)
    return None


def _signature(law: Distribution, marks: Tensor) -> tuple[Tensor, Tensor]:
    """Figures that tell laws apart, whatever their dtype, and by how much they may differ."""
    if (density := _log_density(law, marks)) is not None:
        return density.flatten(), 1e-4 * (1 + density.flatten().abs().nan_to_num(0, 0))
    draws = Rng(0, "identity", torch.float64).draw(law, DRAWS).asinh()
    moments = torch.cat([draws, draws * draws], 1)
    return moments.mean(0), 8 * moments.std(0) / DRAWS**0.5 + 1e-6


@torch.no_grad()
def identify(equation: Equation) -> dict[str, Any]:
    equation = equation_of(equation.source, equation.dtype)  # as declared, which is what `load` compares
    z, raw, marks = _probe(equation, 64)
    identity = {"name": type(equation.problem).__name__, "declared": _declared(equation), "z": z, "raw": raw}
    identity |= {} if ignores_parts(equation.source) else {"parts": _parts(equation)}
    if marks is not None:
        identity |= {"marks": marks, "law": _signature(equation.problem.jumps, marks)[0]}
    return identity | {"outputs": _outputs(equation, z, raw, marks)}


def _differing(before: dict[str, Tensor], now: dict[str, Tensor], tolerance: float) -> str | None:
    for name, value in now.items():
        slack = 1e-7 if name == "action set" else 1e-6 * float(before[name].nan_to_num(0, 0, 0).abs().amax())
        if not torch.allclose(value.to(before[name]), before[name], rtol=tolerance, atol=slack, equal_nan=True):
            return name
    return None


def _redrawn(law: Distribution, n: int) -> Iterator[Tensor]:
    """The marks of a checkpoint before version 3, which stores none. They depend on the dtype that the law had."""
    yield Rng(0, "identity", torch.float64).draw(law, n)
    for dtype in (torch.float32, torch.float64):
        with default_dtype(dtype):
            marks = Rng(0, "identity", torch.float64).draw(recast(law, dtype), n)
        yield marks


@torch.no_grad()
def require_same_problem(stored: dict[str, Any], equation: Equation) -> None:
    def refuse(reason: str) -> InputError:
        return InputError(
            f"This solution was trained on a different problem ({stored['name']}): {reason}. Pass that one."
        )

    declared = UNSAID | stored["declared"]
    declared |= stored.get("parts", {})
    for name, value in (_declared(equation) | (_parts(equation) if "parts" in stored else {})).items():
        if value != declared[name]:
            raise refuse(f"its {name} was {declared[name]}, not {value}")
    law, z = equation.problem.jumps, stored["z"]
    if "marks" in stored:
        same_size = (law.batch_shape + law.event_shape).numel() == stored["marks"].shape[1]
        figures, slack = _signature(law, stored["marks"]) if same_size else (z.new_zeros(0), z.new_zeros(0))
        if figures.shape != stored["law"].shape or ((figures - stored["law"]).abs() > slack).any():
            raise refuse("the jump or its law differs")
    for marks in _redrawn(law, len(z)) if law and "marks" not in stored else [stored.get("marks")]:
        if (fault := _differing(stored["outputs"], _outputs(equation, z, stored["raw"], marks), 1e-4)) is None:
            return
    raise refuse(f"the {fault} differs")


def unlike(stored: dict[str, Any], equation: Equation) -> str | None:
    """How a stored problem differs in more than its numbers, if it does."""
    before, now = UNSAID | stored["declared"] | stored.get("parts", {}), _declared(equation) | _parts(equation)
    for traits in (before, now):
        traits["parameter_ranges"] = [*traits["parameter_ranges"]]
        traits["boundaries"] = [re.match(r"\w+\(\d+", text)[0] + ")" for text in traits.get("boundaries", [])]  # type: ignore[index]
    changed = [name for name, value in now.items() if name != "discount" and (before.get(name) or 0) != (value or 0)]
    return next((f"its {name} was {before.get(name)}, not {now[name]}" for name in changed), None)


class Witness:
    """Tells whether a problem still gives what it gave, as it may read a global that has since been changed."""

    @torch.no_grad()
    def __init__(self, equation: Equation):
        self.equation, self.probe = equation, _probe(equation, equation.dimension.witnesses)
        self.outputs = _outputs(equation, *self.probe)

    @torch.no_grad()
    def require_unchanged(self) -> None:
        if fault := _differing(self.outputs, _outputs(self.equation, *self.probe), 3e-6):
            raise InputError(
                f"{type(self.equation.problem).__name__} has changed since it was solved: the {fault} differs. Undo "
                "the change, or solve again. Parameters that it reads through `self` are kept with each solution."
            )
