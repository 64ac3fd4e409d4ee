"""The code samples of the README and the manual run, and the API page is complete."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_cre as cre

ROOT = Path(__file__).parents[2]
FIRST = ROOT / "docs" / "getting-started.md"
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [x for x in PAGES[1:] if samples(x)], ids=lambda page: page.name)
def test_samples(page, shared_folder, monkeypatch):
    monkeypatch.chdir(shared_folder)
    namespace = {}
    for sample in samples(page) if page == FIRST else samples(FIRST)[:2] + samples(page):
        exec(compile(sample, page.name, "exec"), namespace)
    assert namespace["result"].guaranteed


@pytest.mark.serial
def test_the_readme_runs_alone_and_shows_what_it_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "pyvista", None)  # a plain install has none
    (sample,) = samples(README)
    exec(compile(sample, README.name, "exec"), {})
    texts = capsys.readouterr().out, re.search(r"```text\n(.*?)```", README.read_text(), re.S)[1]
    number = re.compile(r"\d+\.\d+")
    printed, shown = ([float(x) for x in number.findall(text)] for text in texts)
    assert number.sub("", texts[0]) == number.sub("", texts[1])
    assert printed == pytest.approx(shown, rel=0.02)
    assert "What is proven" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.serial
def test_the_site_typesets_without_a_script(tmp_path):
    pytest.importorskip("latex2mathml")
    settings = f"import sys; sys.path.append({str(ROOT / 'docs' / 'site')!r})\n"
    settings += "extensions, html_math_renderer = ['typesetting'], 'mathml'"
    (tmp_path / "conf.py").write_text(settings)
    page = r":math:`\frac{a}{b}` and σ_h, but ``a_b`` and snake_case."
    (tmp_path / "index.rst").write_text(page, "utf-8")
    subprocess.run([sys.executable, "-m", "sphinx", "-qW", tmp_path, tmp_path / "site"], check=True)
    html = (tmp_path / "site" / "index.html").read_text("utf-8")
    assert "<mfrac>" in html and "σ<sub>h</sub>" in html
    assert html.count("<sub>") == 1 and 'src="http' not in html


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
        if inspect.isfunction(member) or member in (cre.EET, cre.EESPT, cre.SPET, cre.Model):
            assert all(x in text for x in inspect.signature(member).parameters)
    for owner in (cre.Model, cre.LoadCase):
        for name, method in vars(owner).items():
            if not name.startswith("_"):
                listed = re.search(rf"{owner.__name__}\.{name}\((.*?)\)", text, re.DOTALL)[1]
                assert all(x in listed for x in [*inspect.signature(method).parameters][1:])
