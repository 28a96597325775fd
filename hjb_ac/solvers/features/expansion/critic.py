"""The critic of policy iteration, its residual, and the residual's derivative in its weights."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.calculus.diffusion import Diagonal, Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.calculus.trace import as_jet, differentiate
from hjb_ac.model.equation import Equation
from hjb_ac.model.terms.stopping import obstacle
from hjb_ac.solvers.features.expansion.basis import Features, Hidden, Motion, Quadratic
from hjb_ac.solvers.features.expansion.coordinates import SOONEST, Transform, chebyshev
from hjb_ac.solvers.features.expansion.frame import Frame, Residual, Rows
from hjb_ac.solvers.features.expansion.jumps import landings_of
from hjb_ac.solvers.features.expansion.mollifier import Mollifier
from hjb_ac.solvers.features.expansion.noises import ManyNoises, Noises, motion_of, on_few_noises
from hjb_ac.solvers.features.expansion.sums import sum_jets, sums

LEADING_FORMS = 4  # of the quadratic part, which serve as coordinates too
EXPONENT_LIMIT = 200.0
STOPPED = 1.5  # times √(δ/duration), the weight of the residual where the process stops


def free_drift(equation: Equation, i: int, z: Tensor) -> Tensor:
    """The drift of state i at half the horizon, under the central action. z is (B, d), or has the time in front."""
    x = z[:, -equation.state_dim :]
    time = [torch.full(x.shape[:1], equation.span / 2, dtype=x.dtype, device=x.device)] * equation.first_state
    return equation.problem.drift(*time, x, equation.actions.center.expand(x.shape[0], -1))[:, i]


@dataclass(frozen=True)
class Expansion:
    """Q = ḡ + quadratic + scale·mN, or ḡ·exp(mN) if `multiplicative`, with N = Σ linear[k, f]·Tₖ(s)φ_f(u) + hidden(u).

    The factor m is the clock s with a horizon, η/(η + layer) on a domain, and 1 with no end; the last two have one
    term in k. The coordinates u are the chart's y, then the `derived` ones after standardising: ḡ, on a domain
    log(η + layer), those of the `rounding`, the leading quadratic forms and any `drifts`. The hidden layers also see s.
    In a wide problem, the `summaries` of y stand in for it.
    """

    chart: Transform
    multiplicative: bool
    derived_shift: Tensor
    derived_spread: Tensor
    features: Features
    linear: Tensor
    quadratic: Quadratic | None = None
    hidden: Hidden | None = None
    scale: float = 1.0
    duration: float = 1.0  # the horizon, or the time that a path usually lasts
    drifts: list[int] = field(default_factory=list)  # of stored runs: the states whose `free_drift` is a coordinate
    rounding: Mollifier | None = None
    level: float = 0.0  # added to the ḡ of an endless problem
    offset: float = 0.0  # added to Q, if it is multiplicative about another value than 0
    delay: float = 0.0  # of stopping, where m = 1
    summaries: Tensor | None = None  # rows of `sums`

    @property
    def seen(self) -> int:
        """The number of coordinates before the derived ones."""
        return len(self.chart.shift if self.summaries is None else self.summaries)

    @property
    def size(self) -> int:
        return self.linear.numel() + (self.hidden.size if self.hidden else 0)

    @property
    def timed(self) -> bool:
        return self.chart.horizon > 0

    def moved(self, step: Tensor) -> "Expansion":
        """After adding `step` to the weights: those of `linear`, then those of `hidden`."""
        count = self.linear.numel()
        hidden = self.hidden and self.hidden.moved(step[count:])
        return replace(self, linear=self.linear + step[:count].view_as(self.linear), hidden=hidden)

    def _factor(self, equation: Equation, *arguments: Tensor) -> tuple[Tensor, list[Tensor]]:
        """m, and on a domain log(η + layer)."""
        if self.timed:
            return self.chart.clock(arguments[0]), []
        if self.chart.endless:
            return equation.eta(arguments[0]), []
        eta = equation.eta(arguments[0]).clamp_min(-self.chart.layer / 2)
        return eta / (eta + self.chart.layer), [(eta + self.chart.layer).log()]

    def delays(self, equation: Equation, z: Tensor) -> Tensor:
        """δ of the stopping term, (B,). It vanishes where Q must equal ḡ."""
        return self.delay * self._factor(equation, *equation.arguments(z))[0].clamp_min(SOONEST)

    def lift(self, equation: Equation, *arguments: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """ḡ, ḡ plus the quadratic part, m, and the coordinates (B, m), with s last if there is a horizon."""
        x, (factor, depth) = arguments[-1], self._factor(equation, *arguments)
        terminal, *marks = self.rounding.lift(equation, x, factor) if self.rounding else [equation.payoff(x)]
        y = self.chart.states(x)
        known = terminal = terminal + self.level if self.level else terminal
        derived = [
            part[:, None] for part in (terminal.abs().log() if self.multiplicative else terminal, *depth, *marks)
        ]
        if self.quadratic is not None:
            forms = self.quadratic.values(y)
            known = known + (self.quadratic.weights(factor)[0] * forms).sum(1)
            derived.append(forms[:, :LEADING_FORMS])
        derived += [free_drift(equation, i, x)[:, None] for i in self.drifts]
        y = y if self.summaries is None else sums(self.summaries, y)
        u = [y, (torch.cat(derived, 1) - self.derived_shift) / self.derived_spread]
        return terminal, known, factor, torch.cat(u + [factor[:, None]] * self.timed, 1)

    def coordinates(self, equation: Equation, z: Tensor) -> Tensor:
        return self.lift(equation, *equation.arguments(z))[3]

    def _free(self, u: Tensor, factor: Tensor) -> Tensor:
        """N, (B,)."""
        if self.timed:
            free = ((chebyshev(factor, len(self.linear))[0] @ self.linear) * self.features(u[:, :-1])).sum(1)
        else:
            free = self.features(u) @ self.linear[0]
        return free if self.hidden is None else free + self.hidden(u)

    def value(self, equation: Equation, *arguments: Tensor) -> Tensor:
        """Q at x, or at t and x: (B,)."""
        return self.combined(*self.lift(equation, *arguments))

    def combined(self, terminal: Tensor, known: Tensor, factor: Tensor, u: Tensor) -> Tensor:
        free = factor * self._free(u, factor)
        if self.multiplicative:
            return terminal * free.clamp_max(EXPONENT_LIMIT).exp() + self.offset
        return known + self.scale * free

    def unit(self, value: Tensor) -> Tensor | float:
        """What the residual is divided by, where Q has this value."""
        return (value - self.offset).abs() if self.multiplicative else 1.0

    def frame(self, equation: Equation, z: Tensor, drift: Tensor, diffusion: Diffusion, cost: Tensor) -> Frame:
        noises = (Noises if self.summaries is None else ManyNoises)(self.chart, z, drift, diffusion)
        projected, states, unit = noises.projected, noises.states(), noises.unit

        def along_noises(function: Callable[[Tensor], Tensor]) -> Jet:
            return projected(as_jet(differentiate(function, z, diffusion), z, diffusion))

        if self.rounding:
            jets = self.rounding.jets(
                equation, z, diffusion, lambda z: self._factor(equation, *equation.arguments(z))[0]
            )
            terminal, *marks = map(projected, jets)
        else:
            terminal, marks = along_noises(equation.terminal), []
        known = terminal = terminal + self.level if self.level else terminal
        derived = [(terminal * terminal.value.sign()).log() if self.multiplicative else terminal]
        if self.timed:
            rate = self.chart.clock_rate(z[:, 0]) * drift[:, 0]
            factor = Jet(self.chart.clock(z[:, 0]), torch.zeros_like(terminal.grad), 2 * rate, unit)
        elif self.chart.endless:
            factor = along_noises(equation.eta)
        else:
            eta = along_noises(equation.eta)
            factor = eta / (eta + self.chart.layer)
            derived.append((eta + self.chart.layer).log())
        derived += marks
        if self.quadratic is not None:
            whole, *leading = self.quadratic.jets(states, factor, LEADING_FORMS)
            known, derived = known + whole, derived + leading
        derived += [along_noises(partial(free_drift, equation, i)) for i in self.drifts]
        scaled = zip(derived, self.derived_shift, self.derived_spread, strict=True)
        jets = [(jet - shift) / spread for jet, shift, spread in scaled] + [factor] * self.timed
        if self.summaries is not None:
            every = [terminal, known, factor, *sum_jets(self.summaries, states, factor), *jets]
            terminal, known, factor, *jets = on_few_noises(every)
        motion = motion_of(jets, states if self.summaries is None else None)
        return Frame(motion, terminal, known, factor, cost)

    def whole_frame(self, equation: Equation, z: Tensor, a: Tensor) -> Frame:
        """`frame` under the actions a, with the terms for jumps and stopping."""
        (drift, diffusion), cost = equation.dynamics(z, a), equation.cost(z, a)
        frame = self.frame(equation, z, drift, diffusion, cost)
        landings = landings_of(self, equation, equation.jumps, z, a) if equation.jumps else None
        if self.delay and landings:
            here = self.value(equation, *equation.arguments(z)).minimum(equation.stopping(z))
            cost = cost + landings.term(landings.values(self)[0], here)
        stopping = obstacle(equation, z, drift, diffusion, cost) if self.delay else None
        return frame._replace(obstacle=stopping, landings=landings)

    def _stay(self, motion: Motion) -> Tensor:
        if self.timed:
            return 1 / motion.flow[:, -1].abs()
        if self.chart.endless:
            return torch.full_like(motion.u[:, 0], self.duration)
        depth, spread = self.seen + 1, self.derived_spread[1]
        flow, loads = motion.flow[:, depth].abs() * spread, motion.loads[:, :, depth] * spread
        return 1 / (1 / self.duration + flow + loads.square().sum(1))

    def residual(self, frame: Frame, discount: float, *, rows: bool = False, inertia: float = 0.0) -> Residual:
        """With w = ∂Q/∂N, the residual changes by w·𝓖δN + (Φᵀ∇w)·(Φᵀ∇δN) + (𝓖w − γw)δN, for the generator 𝓖.

        The middle term only adds Φᵀ∇w/w to the drift of the noises, so one pass under that drift gives it all.
        """
        (u, flow, loads), factor = frame.motion, frame.factor
        stay = self._stay(frame.motion)
        noise, tilt = torch.zeros_like(factor.grad), None
        if self.multiplicative or not self.timed:
            free, grad = value_and_gradient(lambda u: self._free(u, factor.value), u)
            noise = (loads * grad[:, None]).sum(2)
            tilt = factor.grad / factor.value.clamp_min(1e-12)[:, None]
            if self.multiplicative:
                tilt = tilt + frame.terminal.grad / frame.terminal.value[:, None]
                tilt = tilt + factor.grad * free[:, None] + noise * factor.value[:, None]
            if rows:
                flow = flow + (loads * tilt[:, :, None]).sum(1)

        last = -1 if self.timed else None
        features, generators = self.features.with_generator(Motion(u[:, :last], flow[:, :last], loads[:, :, :last]))
        if self.timed:
            weights, rates = (terms @ self.linear for terms in chebyshev(factor.value, len(self.linear)))
            generator = (weights * generators).sum(1) + (rates * features).sum(1) * flow[:, -1]
        else:
            weights, generator = self.linear, generators @ self.linear[0]
        free = (weights * features).sum(1)
        if self.hidden is not None:
            carried = self.hidden.carry(Motion(u, flow, loads))
            free, generator = free + carried.units @ carried.outer, generator + carried.flow @ carried.outer
        if rows and tilt is not None:
            generator = generator - (tilt * noise).sum(1)

        product = factor * Jet(free, noise, 2 * generator, factor.diffusion)
        if self.multiplicative:
            product.value = product.value.clamp_max(EXPONENT_LIMIT)
        q = frame.terminal * product.exp() if self.multiplicative else frame.known + product * self.scale
        unit = 1 / q.value.abs() if self.multiplicative else 1.0
        cost = frame.cost - discount * self.offset
        error = (q.curvature / 2 + cost - discount * q.value) * unit
        size = (cost.abs() + discount * q.value.abs() + frame.terminal.curvature.abs() / 2) * unit
        if landings := frame.landings:
            landed, slopes = landings.values(self)
            here = q.value + self.offset if frame.obstacle is None else q.value.minimum(frame.obstacle.cost)
            error = error + landings.term(landed, here) * unit
        if self.rounding:  # the terms are largest at the kinks, where the residual must count in full
            size = torch.zeros_like(size)
        if frame.obstacle is not None:
            # Where the process stops, an error of Q makes a residual 1/δ times its size. `share` tempers that.
            delay, share = self.delay * factor.value.clamp_min(SOONEST), STOPPED * (self.delay / self.duration) ** 0.5
            stopped = share * (error + frame.obstacle.push(q.value, delay))
            stops, error = stopped < error, torch.minimum(stopped, error)
        if not rows:
            return Residual(q.value + self.offset, error, size, stay, None)

        w = factor * q if self.multiplicative else factor * self.scale
        of_generator, of_value = w.value * unit, (w.curvature / 2 - (discount + inertia) * w.value) * unit
        if self.multiplicative:  # the divisor |Q| moves too
            of_value = of_value - error * factor.value
        if landings:
            of_value = of_value - landings.rates.sum(1) * w.value * unit * (here >= q.value + self.offset)
        branch = torch.ones_like(error)
        if frame.obstacle is not None:
            branch = branch.where(~stops, share)
            of_value, of_generator = branch * (of_value - stops * w.value / delay), branch * of_generator
        steady = torch.addcmul(of_value[:, None] * features, of_generator[:, None], generators)
        moving = features * (of_generator * flow[:, -1])[:, None] if self.timed else features[:, :0]
        hidden = features[:, :0] if self.hidden is None else carried.jacobian(of_value, of_generator)
        if landings:
            linear, layers = landings.rows(self, landings.rates * slopes * (branch * unit)[:, None])
            steady, hidden = steady + linear, hidden if layers is None else hidden + layers
        return Residual(q.value + self.offset, error, size, stay, Rows(steady.float(), moving.float(), hidden.float()))

    def jet(self, equation: Equation, z: Tensor, diffusion: Diffusion) -> Jet:
        """Q, ∇Q and tr(ΦΦᵀ∇²Q)."""
        value, grad = value_and_gradient(lambda z: self.value(equation, *equation.arguments(z)), z)
        frame = self.frame(equation, z, torch.zeros_like(z), diffusion, torch.zeros_like(value))
        half = self.residual(frame, 0.0).error
        return Jet(value, grad, 2 * half * self.unit(value), diffusion)

    def diagonals(self, equation: Equation, z: Tensor) -> tuple[Tensor, Tensor]:
        """∇Q and diag ∇²Q of a wide problem, both (B, D): the generator's derivatives in the drift and the noise."""
        with torch.enable_grad():
            drift, scale = torch.zeros_like(z).requires_grad_(), torch.ones_like(z)
            scale[:, : int(self.timed)] = 0
            frame = self.frame(equation, z, drift, Diagonal(scale.requires_grad_()), torch.zeros_like(z[:, 0]))
            value, error, *_ = self.residual(frame, 0.0)
            grad, bend = torch.autograd.grad(error, [drift, scale], torch.ones_like(error) * self.unit(value.detach()))
        return grad, bend
