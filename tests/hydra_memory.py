"""Hydra reads and merges twenty files for each config, which takes longer than most tests. Here it remembers them.

Overrides of values are still applied each time. Subprocesses, and configs with a test's own files, remember nothing.
"""

import copy
import pickle

from hydra._internal import config_loader_impl as loader
from hydra._internal import defaults_list
from hydra._internal.config_repository import ConfigRepository

KEPT = {}


def _remembered(repo, key, compute):
    sources = tuple((source.provider, source.path) for source in repo.get_sources())
    if any(provider == "command-line" for provider, _ in sources):
        return compute()
    if (sources, key) not in KEPT:
        KEPT[sources, key] = pickle.dumps(compute())
    return pickle.loads(KEPT[sources, key])


def install():
    read, choose = ConfigRepository.load_config, loader.create_defaults_list
    merge = loader.ConfigLoaderImpl._compose_config_from_defaults_list
    choices = defaults_list._create_interpolation_map

    def choices_if_needed(overrides, defaults, self_added):
        return choices(overrides, defaults, self_added) if "${" in repr(defaults) else None

    def remembered_read(self, config_path):
        return _remembered(self, ("read", config_path), lambda: read(self, config_path))

    def remembered_choice(repo, overrides_list, **options):
        values = defaults_list.Overrides(repo, overrides_list).config_overrides
        groups = [override for override in overrides_list if override not in values]
        key = "choose", repr(options), *(override.input_line for override in groups)
        chosen = _remembered(repo, key, lambda: choose(repo, overrides_list=groups, **options))
        chosen.config_overrides = values
        return chosen

    def remembered_merge(self, defaults, repo):
        return _remembered(repo, ("merge", repr(defaults)), lambda: merge(self, defaults, repo))

    ConfigRepository.load_config, loader.create_defaults_list = remembered_read, remembered_choice
    loader.ConfigLoaderImpl._compose_config_from_defaults_list = remembered_merge
    defaults_list._create_interpolation_map = choices_if_needed
    ConfigRepository.__deepcopy__ = lambda self, memo: copy.copy(self)  # its sources are replaced, never changed
