"""A small feed-forward policy, fitted to the decisions of another."""

import math

import torch
from torch import Tensor, nn

from hjb_ac.common.tensors import Rng, robust_spread
from hjb_ac.model.decisions import decisions
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.descent.optimizers import soap
from hjb_ac.solvers.neural.regression import falling

DEGREE = 5  # of the gains in √(time left), which resolves the layer before a horizon
DEPTH, BATCH, RATE = 3, 512, 6e-3
RIDGE = 1e-9  # keeps the least squares regular where features repeat one another
ROUNDING = 1e-5  # of an action's spread: where the projection comes so near, going beyond a bound is no error
SHARPNESS = 10.0  # of the stopping logit against the layers' output, as a rule is a step


def _spread(values: Tensor) -> Tensor:
    """Of each column, and positive even for one that is nearly always the same."""
    spread = robust_spread(values).maximum(values.std(0) / 4)
    return spread.where(spread > 1e-6 * values.abs().mean(0), 1 + values.abs().mean(0))


class Student(nn.Module):
    """raw action = Σⱼ wⱼ(t, regime)·Gⱼ(1, u) + layers(u, t, regime), in the standard states u. z is (B, D).

    The gains G hold a regulator exactly. Where the process can stop, the layers also see ψ, and give a logit. They
    give one for each regime to switch to, and one for an impulse, followed by that impulse.
    """

    center: Tensor
    spread: Tensor
    unit: Tensor
    gains: Tensor
    orders: Tensor
    kinds: Tensor
    reach: Tensor

    def __init__(self, equation: Equation, z: Tensor, a: Tensor):
        """With the gains that best give the actions a (B, k) at z, and no layers yet."""
        super().__init__()
        self.equation, self.layers = equation, nn.Sequential()
        seen = self._seen(z)
        constants = {
            "center": seen.median(0).values,
            "spread": _spread(seen),
            "unit": _spread(a) if a.numel() else a[0],
        }
        constants["orders"] = torch.arange(DEGREE + 1).to(z)
        constants["kinds"] = torch.arange(equation.regimes).to(z)
        for name, constant in constants.items():
            self.register_buffer(name, constant)
        u, waves, _ = self.inputs(z)
        features = (u[:, :, None] * waves[:, None]).flatten(1).double()
        gram = features.T @ features
        gram.diagonal().add_(RIDGE * gram.diagonal().mean())
        gains = torch.linalg.solve(gram, features.T @ a.double())
        self.register_buffer("gains", gains.reshape(u.shape[1], waves.shape[1] * a.shape[1]).to(z).clone())

    def _seen(self, z: Tensor) -> Tensor:
        """The states, with an angle as its cosine and sine, and then any ψ."""
        equation = self.equation
        x = equation.states(z)[:, : equation.continuous_dim]
        if (circles := equation.circles) is not None:
            angles = x[:, circles.states] * (2 * math.pi / circles.length[circles.states])
            straight = [i for i in range(equation.continuous_dim) if i not in circles.states]
            x = torch.cat([*([x[:, straight]] if straight else []), angles.cos(), angles.sin()], 1)
        return torch.cat([x, equation.stopping_cost(z)[:, None]], 1) if equation.stops else x

    def inputs(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(1, u), the weights w of the gains, and what the layers see: each (B, ·)."""
        equation, one = self.equation, torch.ones_like(z[:, :1])
        u = (self._seen(z) - self.center) / self.spread
        waves, seen = one, [u]
        if equation.timed:
            root = (1 - z[:, :1] / equation.span).clamp(0, 1).sqrt()
            waves = (math.pi * root * self.orders).cos()
            seen.append(4 * root - 2)
        if equation.regimes:
            seen.append(chosen := (z[:, -1:] == self.kinds).to(z.dtype))
            waves = (waves[:, :, None] * chosen[:, None]).flatten(1)
        return torch.cat([one, u], 1), waves, torch.cat(seen, 1)

    def linear(self, u: Tensor, waves: Tensor) -> Tensor:
        """(B, k)."""
        each, count = u @ self.gains, len(self.unit)
        return each if waves.shape[1] == 1 else (waves[:, None] @ each.unflatten(1, (waves.shape[1], count)))[:, 0]

    @property
    def heads(self) -> list[int]:
        """The layers' outputs for the action, stopping, a switch, whether to take an impulse, and which."""
        equation, moves = self.equation, self.equation.interventions
        size = moves.impulses.dim if moves and moves.impulses else 0
        return [len(self.unit), equation.stops, equation.regimes * bool(moves and moves.switches), size > 0, size]

    def forward(self, z: Tensor) -> tuple[Tensor, ...]:
        """The outputs of `decisions`."""
        a, found = self.decide(z)
        return (*decisions(self.equation, z, a, found.pop("stop", None), None).values(), *found.values())

    def decide(self, z: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The admissible actions (B, k) of all players, and any other decisions by name."""
        equation, (u, waves, seen), count = self.equation, self.inputs(z), len(self.unit)
        raw = self.linear(u, waves) if count else z[:, :0]
        if len(self.layers):
            found = self.layers(seen)
            raw = raw + found[:, :count] * self.unit if count else raw
        a = equation.admissible(z, raw) if count else raw
        if equation.stops:
            stops = found[:, -1] > 0
            return a, {"stop": stops if equation.dates is None else stops & equation.dates.due(z[:, 0])}
        if (moves := equation.interventions) is None:
            return a, {}
        logits, (act, *_), chosen = (
            found[:, count : count + self.heads[2]],
            found[:, -1 - self.heads[4] :].unbind(1),
            {},
        )
        if moves.switches:
            chosen["switch"] = logits.argmax(1)
        if moves.impulses is not None:
            impulse = moves.impulses.project(self.reach[0] + self.reach[1] * found[:, -self.heads[4] :])
            acts = (act > 0) & (chosen["switch"] == z[:, -1]) if moves.switches else act > 0
            chosen |= {"act": acts, "impulse": impulse * acts[:, None]}
        return a, chosen

    def _misses(self, found: Tensor, wanted: dict[str, Tensor]) -> Tensor | float:
        """The loss of the decisions other than the action."""
        _, stop, switch, act, impulse = found.split([*map(int, self.heads)], 1)
        loss: Tensor | float = 0.0
        for logit, name in ((stop, "stop"), (act, "act")):
            if name in wanted:
                wrong = nn.functional.softplus(SHARPNESS * logit[:, 0] * (1 - 2 * wanted[name].to(found.dtype)))
                loss = loss + wrong.mean() / SHARPNESS
        if "switch" in wanted:
            loss = loss + nn.functional.cross_entropy(SHARPNESS * switch, wanted["switch"]) / SHARPNESS
        if "impulse" in wanted:
            errors = impulse - (wanted["impulse"] - self.reach[0]) / self.reach[1]
            loss = loss + (errors.square().sum(1) * wanted["act"]).sum() / (10 + wanted["act"].sum()) / SHARPNESS
        return loss

    def fit(self, z: Tensor, a: Tensor, wanted: dict[str, Tensor], width: int, steps: int, rng: Rng) -> None:
        """New layers, for what the gains leave of the actions a (B, k), and for the other decisions `wanted`."""
        equation, (u, waves, seen), count = self.equation, self.inputs(z), len(self.unit)
        linear, sizes = self.linear(u, waves), [seen.shape[1], *[width] * DEPTH, sum(self.heads)]
        if "impulse" in wanted:
            taken = torch.cat([wanted["impulse"][wanted["act"]], wanted["impulse"][:2]])
            self.register_buffer("reach", torch.stack([taken.mean(0), _spread(taken)]))
        layers = [nn.utils.skip_init(nn.Linear, *pair, dtype=z.dtype) for pair in zip(sizes, sizes[1:], strict=False)]
        for layer in layers:
            layer.weight.copy_(rng.normal(*layer.weight.shape) / layer.in_features**0.5 * (layer is not layers[-1]))
            layer.bias.copy_(rng.normal(len(layer.bias)) / 2 * (layer is not layers[-1]))
        self.layers = nn.Sequential(*[part for layer in layers for part in (layer, nn.Tanh())][:-1])
        optimizer = soap(self.layers, beta1=0.95, beta2=0.99, eps=1e-12, weight_decay=0.0, refresh=20)
        for rate in falling(RATE, steps):
            rows = rng.integers(len(z), BATCH)
            with torch.enable_grad():
                found = self.layers(seen[rows])
                raw = linear[rows] + found[:, :count] * self.unit
                mended = (equation.feasible(z[rows], raw.detach()) - a[rows]).abs() < ROUNDING * self.unit
                loss = ((raw - a[rows]) / self.unit * ~mended).square().sum(1).mean()
                loss = loss + self._misses(found, {name: part[rows] for name, part in wanted.items()})
                optimizer.zero_grad()
                loss.backward()
            optimizer.param_groups[0]["lr"] = rate
            optimizer.step()
        self.layers.requires_grad_(False)
