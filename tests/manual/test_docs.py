"""The code samples of the README and the manual run, and the API page is complete."""

import inspect
import re
from pathlib import Path

import pytest

import dolfinx_cre as cre

ROOT = Path(__file__).parents[2]
FIRST = ROOT / "docs" / "getting-started.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [x for x in PAGES if samples(x)], ids=lambda page: page.name)
def test_samples(page, shared_folder, monkeypatch):
    monkeypatch.chdir(shared_folder)
    namespace = {}
    for sample in samples(page) if page == FIRST else samples(FIRST)[:2] + samples(page):
        exec(compile(sample, page.name, "exec"), namespace)
    assert namespace["result"].guaranteed


@pytest.mark.serial
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.serial
def test_api_page_names_every_public_name_and_option():
    text = (ROOT / "docs" / "api.md").read_text()
    public = {
        name: getattr(module, name) for module in (cre, cre.outputs) for name in module.__all__
    }
    for name, member in public.items():
        assert name in text
        if name not in ("Result", "CREError", "CREWarning", "outputs"):
            assert all(x in text for x in inspect.signature(member).parameters)
