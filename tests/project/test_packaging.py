import re
import subprocess
import sys
import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement

import w2lib

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = [line for lines in PROJECT["optional-dependencies"].values() for line in lines]
DECLARED = {Requirement(line) for line in PROJECT["dependencies"] + EXTRAS}


def test_environment_yml_lists_the_same_dependencies():
    listed = set()
    for entry in yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]:
        listed |= set(map(Requirement, entry["pip"] if isinstance(entry, dict) else [entry]))
    tools = {"python" + PROJECT["requires-python"], "pip", "make"}
    assert listed == DECLARED | set(map(Requirement, tools))


def test_the_lock_file_pins_every_dependency_within_its_range():
    pins = [Requirement(line) for line in (ROOT / "requirements.lock").read_text().splitlines()]
    for wanted in DECLARED:
        versions = [next(iter(pin.specifier)).version for pin in pins if pin.name == wanted.name]
        assert versions, wanted
        assert all(version in wanted.specifier for version in versions)


def test_importing_loads_nothing_heavy():
    script = "import sys, w2lib; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "w2lib" in loaded
    assert not {"matplotlib", "obspy", "dask", "distributed", "IPython"} & set(loaded)


def test_the_readmes_example_runs(tmp_path, monkeypatch):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    monkeypatch.chdir(tmp_path)
    exec(code, names := {})
    assert names["fit"].converged


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = w2lib, w2lib.waves, w2lib.examples, w2lib.plot, w2lib.studies
    assert [name for module in modules for name in module.__all__ if name not in page] == []


def test_links_and_figures_in_the_docs_exist():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("d*/*.md"), *ROOT.glob("notebooks/*.py")]:
        for target in re.findall(r"\]\((?!http)([\w./-]+\.\w+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
