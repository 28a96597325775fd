"""Every combination of the features, on a small random problem, through every call and the command line."""

import itertools
import math
import random
import warnings
from pathlib import Path

import pytest
import torch
from commands import summary
from torch.distributions import Bernoulli, Exponential, LogNormal, Normal, Uniform

import hjb_ac as hjb

FEATURES = ("actions", "space", "kinks", "stopping", "jumps")
CASES = [
    "-".join([end, *itertools.compress(FEATURES, chosen)])
    for end in ("horizon", "exit", "endless")
    for chosen in itertools.product((False, True), repeat=len(FEATURES))
    if not (end == "exit" and chosen[1])  # there the domain is the space
]
BRIEF = ["effort=0.02", "evaluation.points=64", "evaluation.curve_points=16", "evaluation.utility_paths=8"]


# Each later member under each end that it goes with, in the company of others
CASES += [
    *("horizon-actions-reflect-ranges", "horizon-stopping-dates-periodic", "horizon-actions-absorb-regimes-discount"),
    *("horizon-actions-finite-opponent", "horizon-actions-impulses-absorb", "horizon-regimes-switching-jumps"),
    *("endless-actions-opponent-reflect", "endless-actions-constrain-regimes", "endless-actions-finite-ergodic"),
    *("endless-regimes-switching-impulses", "endless-actions-periodic-discount", "endless-stopping-ranges"),
    *("exit-actions-finite-stopping", "exit-actions-opponent-jumps", "exit-impulses"),
]
LATER = "reflect ranges dates periodic absorb regimes discount finite opponent impulses switching constrain ergodic"


def as_method(function, first):
    return lambda self, *given: function(*given[first:])


def with_later_members(has, members, functions, sign, timed):
    """For one state. Each function that it adds takes the arguments of a `Problem`."""
    drift, cost, named = functions["drift"], functions["running_cost"], {}
    walls = {"reflect": hjb.Reflect, "absorb": hjb.Absorb, "constrain": hjb.Constrain}
    members["boundaries"] = [wall(0, low=-0.5) for name, wall in walls.items() if name in has]
    if "constrain" in has:
        members["actions"], functions["diffusion"] = hjb.Reals(1), lambda x, a: hjb.Diagonal(0 * x)
    if "periodic" in has:
        members["boundaries"] = [hjb.Periodic(0, -math.pi, math.pi)]
        drift, cost = (lambda x, a, f=f: f(x.sin(), a) for f in (drift, cost))
        members |= {"terminal_cost": lambda self, x: sign * x[:, 0].cos()} if timed else {}
        functions |= {"stopping_cost": lambda x: sign * x[:, 0].sin()} if "stopping" in has else {}
    if "impulses" in has:
        functions |= {"impulse": lambda x, z: z, "impulse_cost": lambda x, z: sign * (0.1 + 0.1 * z[:, 0].abs())}
    if "discount" in has:
        functions["discount"] = lambda x, a: 2 + x[:, 0].cos()
    optional = {
        "ranges": {"parameter_ranges": {"load": (0.0, 0.5)}},
        "dates": {"exercise_times": [0.1, 0.2]},
        "regimes": {"regimes": 2, "regime_rates": [[0, 1], [2, 0]]},
        "switching": {"switching_cost": [[0, sign * 0.05], [sign * 0.05, 0]]},
        "finite": {"actions": hjb.Finite([-0.5, 0.0, 1.0])},
        "opponent": {"opponent": hjb.Box([-0.2], [0.2])},
        "impulses": {"impulses": hjb.Box([-1.0], [1.0])},
        "ergodic": {"ergodic": True, "discount": 0.0},
    }
    for name in has:
        members |= optional.get(name, {})

    def pushed(self, *given, load=None, regime=None, w=None):
        x, a = given[-2:]
        return drift(x, a) + sum(part.view(len(x), 1).to(x) / 2 for part in (load, regime, w) if part is not None)

    del functions["drift"]
    members["drift"], functions["running_cost"] = pushed, cost
    named |= {"load": torch.tensor([0.1, 0.3])} if "ranges" in has else {}
    members["named"] = named | ({"regime": torch.tensor([0, 1])} if "regimes" in has else {})


def generated(case: str):
    """The problem of that name. Its sizes, sets, laws and coefficients are drawn from the name."""
    (end, *has), draw = case.split("-"), random.Random(case)
    d, k = draw.choice((1, 2)), draw.choice((1, 2))
    d = 1 if (later := {*has} & {*LATER.split()}) else d
    pull, noise, strike, sign = (
        draw.uniform(0.5, 2),
        draw.uniform(0.4, 0.8),
        draw.uniform(0.4, 0.6),
        draw.choice((1, -1)),
    )
    positive, steers_noise = "space" in has, draw.random() < 0.3

    def payoff(x):
        return (x.mean(1) - strike).relu() if "kinks" in has else (x - strike).square().sum(1)

    def diffusion(x, a):
        size = noise * (1 + 0.2 * steers_noise * a.sum(1, keepdim=True).tanh())
        return hjb.Diagonal(size * (x / 2 if positive else torch.ones_like(x)))

    functions = {
        "drift": lambda x, a: (pull * (1 - x) + a.sum(1, keepdim=True)) * (x / (1 + x) if positive else 1),
        "diffusion": diffusion,
        "running_cost": lambda x, a: sign * (a.square().sum(1) + 0.2 * x.square().sum(1)),
    }
    members = {"maximize": sign < 0, "discount": draw.choice((0.0, 0.1, -0.05)[: 2 + (end == "horizon")])}
    if "actions" in has:
        members["actions"] = draw.choice((hjb.Reals(k), hjb.Orthant(k), hjb.Box(-0.5, 1, k), hjb.Ball(k)))
    if "stopping" in has:
        functions["stopping_cost"] = lambda x: sign * (payoff(x) + 0.1)
    if "jumps" in has:
        members["jumps"] = draw.choice((Normal(0.0, 0.2), Exponential(5.0), Bernoulli(0.3), Uniform(-0.2, 0.1)))
        functions["jump_rate"] = lambda x, a, z: 0.5 + 0.1 * a.sum(1).tanh()
        functions["jump"] = lambda x, a, z: x * (z.tanh() / 2) if positive else z.expand_as(x) / 2
    if end != "endless":
        members["terminal_cost"] = lambda self, x: sign * payoff(x)
    if end == "exit":
        members["domain"] = draw.choice((hjb.Ball(d), hjb.Box(-0.5, 1, d)))
    else:
        members["states"] = LogNormal(torch.full((d,), -0.7), 0.2) if positive else Normal(torch.full((d,), 0.5), 0.3)
    if end == "endless":
        members |= {"domain": hjb.Orthant(d) if positive else hjb.Reals(d), "discount": 2.0}
    if end == "horizon":
        members |= {"horizon": draw.uniform(0.3, 1), "state_space": hjb.Orthant(d) if positive else None}
    first, members["named"] = int(end == "horizon"), {}
    if later:
        members |= {"domain": hjb.Box(-0.5, 1, d)} if end == "exit" else {}
        with_later_members(has, members, functions, sign, first)
    members |= {name: as_method(f, first) for name, f in functions.items()}
    return type("Generated", (hjb.HorizonProblem if first else hjb.Problem,), members)()


def quick(index, case):
    """A third of the cases of the first features, but for those with a horizon, actions and jumps, which are slow."""
    has = {*case.split("-")}
    slow = index % 3 or has & {*LATER.split()} or {"actions", "jumps", "horizon"} <= has
    return pytest.param(case, marks=pytest.mark.slow) if slow else case


@pytest.mark.parametrize("case", [quick(*pair) for pair in enumerate(CASES)])
def test_it_goes_through_every_call(case, cli):
    problem = generated(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hjb.AccuracyWarning)
        solution = hjb.solve(problem, *BRIEF)
    timed = isinstance(problem, hjb.HorizonProblem)
    d = problem.states.batch_shape[0] if timed else problem.domain.dim
    point = (torch.tensor([0.0, 0.1]),) * timed + (torch.tensor([[0.4] * d, [0.6] * d]),)
    named = problem.named
    value, policy, stop = (query(*point, **named) for query in (solution.value, solution.policy, solution.stop))
    assert value.isfinite().all() and math.isfinite(solution.check().value_error)
    if "actions" in case:
        torch.testing.assert_close(problem.actions.project(policy.double()).float(), policy)
    low, high = solution.interval(*(part[:1] for part in point), paths=16, **{key: v[:1] for key, v in named.items()})
    run = solution.simulate(*point, paths=16, dt=0.02, max_steps=100, **named)
    assert (
        low <= high
        and run.mean.isfinite().all()
        and solution.paths(*point, max_steps=5, **named).states.isfinite().all()
    )
    assert solution.plot().axes

    solution.save("saved")
    loaded = hjb.load("saved", generated(case))
    for query, found in ((loaded.value, value), (loaded.policy, policy), (loaded.stop, stop)):
        assert query(*point, **named).equal(found)
    solution.export("policy.pt2")
    exported = torch.export.load("policy.pt2").module()(*point, *named.values())
    wanted = [policy, *[stop] * ("stopping" in case)]
    wanted += [solution.opponent_policy(*point, **named)] if "opponent" in case else []
    wanted += [solution.switch(*point, **named)] if "switching" in case else []
    wanted += solution.impulse(*point, **named) if "impulses" in case else []
    torch.testing.assert_close(exported, tuple(wanted) if len(wanted) > 1 else policy, rtol=1e-3, atol=1e-4)

    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/mine.yaml").write_text(f"_target_: test_generated.generated\ncase: {case}\n")
    status, output = cli("--config-dir", "conf", "problem=mine", *BRIEF, "evaluation.check=false", "hydra.run.dir=run")
    assert status == 0 and summary("run")["status"] == "finished", output
    assert hjb.load("run", problem).value(*point, **named).equal(value)
