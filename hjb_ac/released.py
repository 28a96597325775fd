"""The names that modules and classes had in earlier releases. Each still imports, as what took its place."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

HOMES = {
    "core.adapt": "model.adapt",
    "core.array": "calculus.array",
    "core.autodiff": "calculus.autodiff",
    "core.blame": "model.validation.nonfinite",
    "core.cubature": "calculus.cubature",
    "core.declared": "model.validation.declared",
    "core.diffusion": "calculus.diffusion",
    "core.directions": "calculus.directions",
    "core.equation": "model.equation",
    "core.errors": "common.errors",
    "core.jet": "calculus.jet",
    "core.jumps": "model.terms.jumps model.controls.jumps",
    "core.kinds.base": "model.criteria.base",
    "core.kinds.endless": "model.criteria.discounted",
    "core.kinds.exit": "model.criteria.exit",
    "core.kinds.horizon": "model.criteria.horizon",
    "core.kinds.roaming": "model.criteria.along_paths",
    "core.kinks": "calculus.kinks",
    "core.probes": "calculus.probes",
    "core.problem": "model.problem",
    "core.registry": "common.registry",
    "core.sets": "model.sets",
    "core.smoothness": "model.validation.smoothness",
    "core.stopping": "model.terms.stopping",
    "core.tensors": "common.tensors",
    "core.trace": "calculus.trace",
    "core.validate": "model.validation.validate",
    "evaluation.agreement": "verify.agreement",
    "evaluation.check": "verify.check",
    "evaluation.dynkin": "verify.dynkin",
    "evaluation.errors": "verify.errors",
    "evaluation.gains": "verify.gains",
    "evaluation.interval": "verify.interval",
    "evaluation.simulation": "verify.simulation",
    "evaluation.utility": "verify.utility",
    "expansion.actor": "solvers.features.expansion.actor",
    "expansion.basis": "solvers.features.expansion.basis",
    "expansion.chart": "solvers.features.expansion.coordinates",
    "expansion.critic": "solvers.features.expansion.critic",
    "expansion.frame": "solvers.features.expansion.frame",
    "expansion.greedy": "model.controls.newton",
    "expansion.landings": "solvers.features.expansion.jumps",
    "expansion.noises": "solvers.features.expansion.noises",
    "expansion.pair": "solvers.pair",
    "expansion.rounding": "solvers.features.expansion.mollifier",
    "expansion.storage": "solvers.parts",
    "expansion.sums": "solvers.features.expansion.sums",
    "iteration.bumps": "solvers.features.radial_basis",
    "iteration.endless": "solvers.features.discounted",
    "iteration.explorer": "solvers.features.collocation",
    "iteration.growth": "solvers.features.growth",
    "iteration.level": "solvers.features.level",
    "iteration.loop": "solvers.features.loop",
    "iteration.measure": "solvers.features.measure",
    "iteration.newton": "solvers.features.newton",
    "iteration.points": "solvers.features.points common.tensors",
    "iteration.settings": "solvers.features.settings",
    "iteration.staged": "solvers.staged",
    "iteration.start": "solvers.features.start",
    "iteration.summaries": "solvers.features.reduction",
    "iteration.sweep": "solvers.features.riccati",
    "iteration.work": "solvers.features.work",
    "limit.flow": "experiments.limit.flow",
    "limit.kernel": "experiments.limit.kernel",
    "limit.problems": "experiments.limit.problems",
    "limit.study": "experiments.limit.study",
    "networks.lean": "networks.tiled",
    "reports.bench": "experiments.speed.bench",
    "reports.bench_tables": "experiments.speed.tables",
    "reports.deep_bsde": "experiments.speed.deep_bsde",
    "reports.estimates": "experiments.textbook.estimates",
    "reports.exhibit": "experiments.display.exhibit",
    "reports.experiments": "experiments.catalogue",
    "reports.field_cases": "experiments.textbook.cases",
    "reports.field_tables": "experiments.textbook.tables experiments.textbook.ablation",
    "reports.fingerprint": "experiments.records.fingerprint",
    "reports.formats": "experiments.display.formats",
    "reports.further_tables": "experiments.paper.recipes",
    "reports.gallery": "experiments.gallery",
    "reports.jump_cases": "experiments.jumps.cases",
    "reports.jump_tables": "experiments.jumps.tables",
    "reports.limit_tables": "experiments.limit.tables",
    "reports.option_cases": "experiments.options.cases",
    "reports.option_tables": "experiments.options.tables",
    "reports.overview": "experiments.overview",
    "reports.paper_tables": "experiments.paper.tables",
    "reports.plots": "experiments.paper.plots",
    "reports.problem_gallery": "experiments.problem_gallery",
    "reports.published": "experiments.published",
    "reports.race": "experiments.speed.race",
    "reports.recipe_tables": "experiments.paper.recipes",
    "reports.records": "experiments.records.store",
    "reports.relative_cases": "experiments.relatives.cases",
    "reports.relative_tables": "experiments.relatives.tables",
    "reports.scaling_cases": "experiments.speed.cases",
    "reports.search": "experiments.relatives.search",
    "reports.study_tables": "experiments.limit.tables experiments.speed.tables",
    "reports.timing": "experiments.records.timing",
    "runs.compose": "config.compose",
    "runs.folder": "storage.folder",
    "runs.identity": "storage.identity",
    "runs.schema": "config.schema",
    "training.guard": "solvers.descent.guard",
    "training.jia_zhou": "solvers.descent.jia_zhou",
    "training.learner": "solvers.learner",
    "training.loop": "solvers.descent.loop",
    "training.objective": "solvers.descent.objective",
    "training.optimizers": "solvers.descent.optimizers",
    "training.samplers": "solvers.descent.samplers",
    "training.scaling": "solvers.descent.scaling",
    "training.schedules": "solvers.descent.schedules",
    "training.truncation": "solvers.descent.truncation",
    "training.vr_lstd": "solvers.descent.vr_lstd",
}
RENAMED = {
    "Chart": "Transform",
    "EndlessEquation": "InfiniteHorizonEquation",
    "Explorer": "CollocationSampler",
    "Judge": "ValidationLoss",
    "RoamingEquation": "PathSampledEquation",
    "Rounding": "Mollifier",
    "Trail": "PathBuffer",
    "blame": "latest_fault",
}
PACKAGES = "core", "core.kinds", "evaluation", "expansion", "iteration", "limit", "reports", "training"


def _homes(name: str) -> list[ModuleType]:
    homes = [import_module(f"hjb_ac.{home}") for home in HOMES.get(name.removeprefix("hjb_ac."), "").split()]
    for names in map(vars, homes):
        names |= {old: names[new] for old, new in RENAMED.items() if new in names}
    return homes


class _Moved(ModuleType):
    """A package that is gone, or a module that was split."""

    def __getattr__(self, name: str) -> Any:
        if f"{self.__name__}.{name}".removeprefix("hjb_ac.") in (*HOMES, *PACKAGES):
            return import_module(f"{self.__name__}.{name}")
        homes = _homes(self.__name__)
        if name == "__all__":
            return [key for home in homes for key in vars(home) if not key.startswith("_")]
        if name.startswith("__") or not (found := [getattr(home, name) for home in homes if hasattr(home, name)]):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return sum(found, []) if name == "TABLES" else found[0]


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        known = package == "hjb_ac" and (rest in HOMES or rest in PACKAGES)
        return ModuleSpec(name, self, is_package=rest in PACKAGES) if known else None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Moved(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        if len(homes := _homes(module.__name__)) == 1:
            sys.modules[module.__name__] = homes[0]


def install() -> None:
    """Ahead of Python's own finders, for which the caches in an old checkout would make an empty package."""
    sys.meta_path.insert(0, _Finder())
