"""The public names, which `hjb_ac` fetches from here when one is first used."""

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.errors import AccuracyWarning, DivergedError, HJBError, InputError
from hjb_ac.common.registry import register
from hjb_ac.model.boundaries.absorbing import Absorb
from hjb_ac.model.boundaries.constraining import Constrain
from hjb_ac.model.boundaries.periodic import Periodic
from hjb_ac.model.boundaries.reflecting import Reflect
from hjb_ac.model.controls.finite import Finite
from hjb_ac.model.problem import HorizonProblem, Problem
from hjb_ac.model.sets import Ball, Box, Domain, Orthant, Reals
from hjb_ac.problems.construction import construct
from hjb_ac.runs.api import builtin, load, solve
from hjb_ac.runs.solution import Solution
from hjb_ac.solvers.descent.samplers import Sampler

__all__ = [
    "Absorb",
    "AccuracyWarning",
    "Ball",
    "Box",
    "Constrain",
    "Diagonal",
    "DivergedError",
    "Domain",
    "Finite",
    "HJBError",
    "HorizonProblem",
    "InputError",
    "Orthant",
    "Periodic",
    "Problem",
    "Reals",
    "Reflect",
    "Sampler",
    "Solution",
    "builtin",
    "construct",
    "load",
    "register",
    "solve",
]
