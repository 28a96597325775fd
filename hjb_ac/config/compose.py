"""Composes a config from conf/ and overrides, inside or outside a Hydra app."""

import importlib
import importlib.util
import re
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import compose as hydra_compose
from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from hydra.version import VersionBase
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import OmegaConfBaseException

from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import REGISTRY, register
from hjb_ac.config.sections import GROUPS, Config

PACKAGE = Path(__file__).resolve().parents[1]
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"  # a wheel, or a checkout
CONFIG_ERRORS = (HydraException, OmegaConfBaseException)
_HYDRA = threading.RLock()  # its state is global


def config_error(error: Exception) -> InputError:
    """Hydra's complaint, without its search path and without its advice to add a mistyped key with `+`."""
    text = str(error).split("Config search path")[0].strip()
    if missing := re.search(r"Could not (?:load|find) 'hydra/launcher/(joblib|submitit)", text):
        extra = "joblib" if missing[1] == "joblib" else "slurm"
        return InputError(f'This launcher is not installed: run pip install ".[{extra}]" in the checkout.')
    if unknown := re.match(r"Could not override '([^']+)'", text):
        return InputError(f"Unknown setting {unknown[1]}. Add `--cfg job` to the command to list those in force.")
    return InputError(" ".join(text.replace("\n\t", " ").split("\n    full_key")[0].split()) or str(error.__cause__))


@contextmanager
def composer() -> Iterator[None]:
    """Hydra on our conf/, for one thread at a time."""
    with _HYDRA, _own_hydra():
        yield


@contextmanager
def _own_hydra() -> Iterator[None]:
    """The state of an app around us is set aside and put back."""
    outer = {cls: Singleton._instances.pop(cls, None) for cls in (GlobalHydra, JobRuntime, VersionBase)}
    resolvers = dict(BaseContainer._resolvers)
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    except CONFIG_ERRORS as error:
        raise config_error(error) from None
    finally:
        BaseContainer._resolvers = resolvers
        for cls, instance in outer.items():
            Singleton._instances.pop(cls, None)
            if instance is not None:
                Singleton._instances[cls] = instance


def _import(target: str) -> Any:
    """The object named by `package.module.Name` or `path/to/file.py:Name`."""
    source, _, name = target.rpartition(":" if ":" in target else ".")
    try:
        if not source.endswith(".py"):
            sys.path += [] if str(Path.cwd()) in sys.path else [str(Path.cwd())]
            return getattr(importlib.import_module(source), name)
        spec = importlib.util.spec_from_file_location(f"hjb_ac_user_{Path(source).stem}", source)
        assert spec is not None and spec.loader is not None
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return getattr(module, name)
    except (ImportError, AttributeError, FileNotFoundError, ValueError) as error:
        raise InputError(f"Cannot import `_target_: {target}` ({error}). Write module.Name or file.py:Name.") from None


def to_plain(composed: DictConfig | ListConfig) -> Config:
    """The resolved config, with each `_target_` imported and registered under its own text as `name`.

    Only a config that the user has just composed comes through here. A stored one never does, so
    opening a run folder imports nothing.
    """
    raw: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    for group, kind in GROUPS.items():
        if isinstance(section := raw.get(group), dict) and "_target_" in section:
            section["name"] = target = str(section.pop("_target_"))
            if target not in REGISTRY[kind]:
                register(kind, target)(_import(target))
    return raw


def compose(overrides: Sequence[str]) -> Config:
    with composer():
        return to_plain(hydra_compose("config", list(overrides)))
