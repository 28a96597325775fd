import ast
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
import yaml
from helpers import ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from hjb_ac.config.compose import CONF, compose
from hjb_ac.config.schema import parse
from hjb_ac.core.registry import lookup

LAYERS = [
    ["core"],
    ["market", "networks", "problems"],
    ["expansion"],
    ["training", "evaluation"],
    ["iteration"],
    ["solvers"],
    ["figures"],
    ["config", "storage"],
    ["runs"],
    ["limit"],
    ["reports"],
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


def test_the_limit_flow_shares_no_training_code():
    for name in ("flow", "kernel"):
        assert not [
            i
            for i in imports(ROOT / "hjb_ac" / "limit" / f"{name}.py")
            if re.match(r"hjb_ac\.(training|networks|runs)", i)
        ]


def test_the_wheel_works_outside_the_checkout_and_imports_lightly(tmp_path):
    for name in ("hjb_ac", "conf", "pyproject.toml", "README.md"):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / name)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tmp_path, check=True, capture_output=True
    )
    zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))).extractall(site := tmp_path / "site")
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
    assert (
        "Finished 2 updates"
        in subprocess.run([sys.executable, "-c", script, *arguments], cwd=site, capture_output=True, text=True).stdout
    )


OPTIONS = [f"{path.parent.name}={path.stem}" for path in sorted(CONF.glob("*/*.yaml"))]


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_passes_the_schema(option):
    group, name = option.split("=")
    config = parse(compose([option]))
    assert config[group]
    if group == "problem":
        of_the_paper = name != "given" and lookup("problem", name).__module__.count(".") == 2
        assert config["recipe"] == ("paper" if of_the_paper else "fast")


def test_modules_that_moved_keep_their_released_names():
    from hjb_ac.runs.compose import compose as released
    from hjb_ac.runs.folder import read_checkpoint
    from hjb_ac.runs.identity import identify
    from hjb_ac.runs.schema import parse as released_parse

    assert (released, released_parse) == (compose, parse) and callable(read_checkpoint) and callable(identify)
    from hjb_ac.reports.further_tables import headline
    from hjb_ac.reports.study_tables import TABLES, bench, limit

    assert {bench, limit} <= {exhibit.draw for exhibit in TABLES} and callable(headline)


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
