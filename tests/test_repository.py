import ast
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from graphlib import TopologicalSorter
from importlib import import_module

import pytest
import yaml
from helpers import ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from hjb_ac.common.registry import lookup
from hjb_ac.config.compose import CONF, compose
from hjb_ac.config.schema import parse

LAYERS = [
    ["common"],
    ["calculus"],
    ["model"],
    ["market", "networks", "problems"],
    ["verify"],
    ["solvers"],
    ["figures"],
    ["config", "storage"],
    ["runs"],
    ["experiments"],
    ["cli"],
]
HEIGHT = {package: height for height, layer in enumerate(LAYERS) for package in layer}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_the_layers():
    for path in ROOT.glob("hjb_ac/*/**/*.py"):
        height = HEIGHT[path.relative_to(ROOT).parts[1]]
        for name in imports(path):
            top, package = [*name.split("."), ""][:2]
            assert top != "hjb_ac" or HEIGHT.get(package, HEIGHT["runs"]) <= height, f"{path} imports {name}"
            assert top not in ("hydra", "omegaconf", "wandb") or height >= HEIGHT["config"], f"{path} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("hjb_ac/*/**/*.py")}
    used = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)} & set(paths)
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(used).static_order()) == set(paths) and any(used.values())


def test_the_limit_flow_shares_no_training_code():
    for name in ("flow", "kernel"):
        assert not [
            i
            for i in imports(ROOT / "hjb_ac" / "experiments" / "limit" / f"{name}.py")
            if re.match(r"hjb_ac\.(solvers|networks|runs)", i)
        ]


def output_of(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def copy_source(folder):
    folder.mkdir(exist_ok=True)
    for name in ("hjb_ac", "conf", "pyproject.toml", "README.md"):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)


def wheel_of(folder):
    output_of(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=folder)
    return next(folder.glob("dist/*.whl"))


def git_url_of(folder):
    author = ["-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for words in (["init"], ["add", "."], [*author, "commit", "-m", "source"]):
        output_of("git", *words, cwd=folder)
    return f"git+{folder.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("packed", [wheel_of, git_url_of])
def test_an_installed_package_solves_on_the_grid_and_by_networks(tmp_path, packed):
    copy_source(source := tmp_path / "source")
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    output_of(sys.executable, "-m", "pip", "install", *offline, "--target", "site", packed(source), cwd=tmp_path)
    shutil.rmtree(source)
    script = """
import os, hjb_ac as hjb
assert hjb.__file__.startswith(os.getcwd())
for name, effort in (("american_put", 1), ("car", 0.2)):
    solution = hjb.solve(name, "threads=1", effort=effort)
    print(solution.summary["method"]["name"], solution.check().ok)
"""
    assert output_of(sys.executable, "-c", script, cwd=tmp_path / "site").split() == [
        "grid",
        "True",
        "networks",
        "True",
    ]


def test_the_wheel_works_outside_the_checkout_and_imports_lightly(tmp_path):
    copy_source(tmp_path)
    zipfile.ZipFile(wheel_of(tmp_path)).extractall(site := tmp_path / "site")
    script = """
import sys, hjb_ac
assert "site" in hjb_ac.__file__ and not {"wandb", "matplotlib"} & set(sys.modules)
from hjb_ac.cli.train import main
main()
"""
    arguments = [
        "problem=merton_no_short",
        "dim=2",
        "max_steps=2",
        "evaluation.points=10",
        "evaluation.utility_paths=10",
    ]
    assert "Finished 2 updates" in output_of(sys.executable, "-c", script, *arguments, cwd=site)


OPTIONS = [f"{path.parent.name}={path.stem}" for path in sorted(CONF.glob("*/*.yaml"))]


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_passes_the_schema(option):
    group, name = option.split("=")
    config = parse(compose([option]))
    assert config[group]
    if group == "problem":
        of_the_paper = name != "given" and lookup("problem", name).__module__.count(".") == 2
        assert config["recipe"] == ("paper" if of_the_paper else "fast")


def test_every_released_function_and_class_is_found_under_its_released_name():
    lines = [line.split() for line in (ROOT / "tests" / "fixtures" / "released_names.txt").read_text().splitlines()]
    assert not [
        (module, name) for module, *names in lines for name in names if not hasattr(import_module(module), name)
    ]


def test_a_released_module_stands_for_its_new_home(monkeypatch):
    import hjb_ac
    from hjb_ac.reports.study_tables import TABLES, bench, limit
    from hjb_ac.runs.compose import compose as released

    assert released is compose and {bench, limit} <= {exhibit.draw for exhibit in TABLES}
    assert hjb_ac.core.kinds.base.Equation is import_module("hjb_ac.model.equation").Equation
    monkeypatch.setattr("hjb_ac.iteration.explorer.PATHS", 5)
    assert import_module("hjb_ac.solvers.features.collocation").PATHS == 5
    with pytest.raises(ImportError):
        import_module("hjb_ac.core.nothing")


def test_the_pins_agree_with_the_ranges():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = {
        canonicalize_name(name): version
        for name, version in re.findall(r"(?m)^(\S+)==(\S+)", (ROOT / "constraints.txt").read_text())
    }
    extras = [
        line for lines in project["optional-dependencies"].values() for line in lines if not line.startswith("hjb_ac")
    ]
    for requirement in map(Requirement, project["dependencies"] + extras):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier
    conda = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert f"python{project['requires-python']}" in conda and "-c constraints.txt" in conda[-1]["pip"]


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("results/*.md"), *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name} links to {target}#{anchor}"
