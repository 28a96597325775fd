"""The tube of paths that the first policy can master, and the coordinates that suit those paths."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import Function
from hjb_ac.common.tensors import robust_spread
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features.measure import first_chart
from hjb_ac.solvers.features.points import across_domain
from hjb_ac.solvers.neural.course import Course
from hjb_ac.solvers.neural.evaluation import cost_of
from hjb_ac.solvers.neural.frame import Frame, smoothed
from hjb_ac.solvers.neural.paths import Walk, walk
from hjb_ac.solvers.neural.start import EXCESS, NEARER, PATHS, Teacher
from hjb_ac.solvers.neural.stepping import GRADING, Grid, mean_jacobians

LOST = 15.0  # a path whose cost lies so many interquartile ranges above the others has gone wrong
STEPS_A_KNOT = 3.5  # with fewer, the quadrature of the critic's own errors makes them grow
ARC = 0.7  # of its radius: the longest unit of a periodic state, as that is the spread of a sine


def _calm(equation: Equation, teacher: Teacher, course: Course, paths: Walk, allowed: float) -> Tensor:
    """(N, d): the share of the usual noise that costs `allowed` at most, by the curvature of the teacher's value."""
    assert teacher.value_and_costate is not None
    tube, middle = course.tube, paths.z[:-1].nanmedian(1).values
    moves = pad(tube.diag(), (equation.first_state, 0))
    ahead, behind = (teacher.value_and_costate((middle[:, None] + k * moves).flatten(0, 1))[1] for k in (0.5, -0.5))
    bends = (ahead - behind).view(len(middle), len(tube), -1).diagonal(0, 1, 2) * tube
    return (allowed / len(tube) / bends.abs()).nan_to_num(1).clamp_max(1).sqrt()


def explored(equation: Equation, teacher: Teacher, course: Course, tame: Function) -> tuple[Course, Walk] | None:
    """The course with a tube that the teacher can master, and whole paths in it. None if its own paths run away."""
    course = replace(course, heat=0.0, ridged=0.0)
    if not equation.path_sampled:
        course, rng = replace(course, heat=1.0), equation.rng(0, "tube")
        plan = course.exploring(equation, across_domain(equation, 16 * PATHS, rng)[0], PATHS, rng)
        return course, walk(course.heated(equation), teacher.policy, plan, tame, rng)

    def run(course: Course) -> tuple[Walk, Tensor]:
        plan = course.exploring(equation, teacher.starts, PATHS, rng := equation.rng(0, "tube"))
        paths = walk(equation, teacher.policy, plan, tame, rng, stopped=teacher.stopped)
        return paths, cost_of(equation, paths)

    paths, plain = run(replace(course, tube=0 * course.tube))
    if plain.isfinite().sum() < len(plain) / 8:
        return None
    low, high = plain[plain.isfinite()].quantile(plain.new_tensor([0.25, 0.75]))
    limit = high + LOST * (high - low + EXCESS * high.abs())
    whole = plain <= limit
    allowed = EXCESS * float(plain[whole].abs().median()) + float(robust_spread(plain[whole]))
    paths = paths._replace(z=paths.z[:, whole])
    course = replace(course, jacobians=mean_jacobians(equation, teacher.policy, paths.z[:-1, :4]))
    rate = float(torch.linalg.eigvals(course.jacobians[: len(course.calm) // 4]).abs().amax(1).median())
    course = course.on(replace(course.grid, first=min(course.grid.first, 1 / (rate + 1e-300))))  # feedback acts at once
    paths = run(replace(course, tube=0 * course.tube))[0]
    paths = paths._replace(z=paths.z[:, whole])
    if teacher.value_and_costate is not None:
        course = replace(course, calm=_calm(equation, teacher, course, paths, allowed))
    for _ in range(6):
        paths, costs = run(course)
        if (costs - plain)[whole].clamp_max(1e300).quantile(0.9) <= allowed:
            break
        course = replace(course, tube=course.tube / 2)
    whole = costs <= limit
    if course.loud:
        plan = course.exploring(equation, teacher.starts, PATHS, rng := equation.rng(0, "tube"))
        course = replace(course, heat=1.0 * bool(equation.actions.dim))
        paths = walk(course.heated(equation), teacher.policy, plan, tame, rng, None, teacher.stopped, teacher.moving)
    return (course, paths._replace(z=paths.z[:, whole], a=paths.a[:, whole])) if whole.sum() > 4 else None


def frame_of(equation: Equation, grid: Grid, z: Tensor) -> Frame:
    """For the paths z (N + 1, B, D). Its centre moves with a state that travels further than the paths spread."""
    d, horizon = equation.state_dim, grid.span * equation.timed
    layer = NEARER * grid.last
    knots = 3 + round(grid.density * (1 + GRADING * math.log1p(grid.span / layer)) / STEPS_A_KNOT) if horizon else 1
    frame = Frame(
        z.new_zeros(knots * max(1, equation.regimes), d), z.new_ones(d), horizon, layer, regimes=equation.regimes
    )
    if equation.parts and (chart := first_chart(equation, z[0], equation.rng(0, "frame"), logs=True)).any_logged:
        usual = (z[:, :, -d:].flatten(0, 1).median(0).values - chart.floor) * chart.logged
        frame = replace(frame, floor=chart.floor, usual=usual)
    x, basis, _ = frame(z.flatten(0, 1))
    center = smoothed(basis, x, torch.ones_like(x[:, 0]))
    moving = (1 - (1.5 * robust_spread(x - basis @ center) / robust_spread(x)).square()).nan_to_num(0).clamp(0, 1)
    center = torch.lerp(x.mean(0).expand_as(center), center, moving * (not equation.stops))
    offsets = (x - basis @ center).view(len(z), -1, d)
    widest = robust_spread(offsets.transpose(0, 1)).quantile(0.95, 0)
    unit = torch.maximum(widest, robust_spread(offsets.flatten(0, 1)))
    unit = unit.maximum(robust_spread(offsets[0])) if equation.walls else unit  # paths may soon all lie on one
    unit[equation.continuous_dim :] = 1
    radii = None if equation.circles is None else equation.circles.length / (2 * math.pi)
    unit = unit if radii is None else unit.minimum(ARC * radii.where(radii > 0, torch.inf))
    return replace(frame, center=center, unit=unit, edges=grid.edges, radii=radii)
