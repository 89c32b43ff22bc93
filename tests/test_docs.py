"""The manual's code runs, its links lead somewhere, and it lists the whole API."""

import inspect
import re

import pytest
from conftest import ROOT

import numpyro_dagmix as dm

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def once(function):
    """Most pages start from the same fit or study."""
    made = {}

    def remembered(table, *names, **options):
        key = table.to_csv() if hasattr(table, "to_csv") else repr(table), names, repr(options)
        if key not in made:
            made[key] = function(table, *names, **options)
        return made[key]

    return remembered


REMEMBERED = {name: once(getattr(dm, name)) for name in ("fit", "estimate_effect")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text())], ids=lambda p: p.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, function in REMEMBERED.items():
        monkeypatch.setattr(dm, name, function)
    names = {}
    for block in CODE.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), names)
    made = [value for value in names.values() if type(value).__module__.startswith(dm.__name__)]
    assert made, "The page's code makes nothing with the library."
    for result in made:  # a reader who copies a default run must get one that can be trusted
        if isinstance(result, dm.Study):
            assert result.diagnostics().converged


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_links_lead_somewhere():
    for page in PAGES:
        for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            target = page.parent / link if link else page
            assert target.exists(), f"{page.name}: {link}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {link}#{anchor}"


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    listed = re.findall(r"^::: numpyro_dagmix\.(.*)", text, re.MULTILINE)
    assert sorted(listed) == sorted(dm.__all__)
    assert "inherited_members: true" in (ROOT / "mkdocs.yml").read_text()


@pytest.mark.parametrize("owner", ["Fit", "Effect", "Study", "Subgroups"])
def test_every_public_method_has_a_docstring(owner):
    """The API page leaves out a member that has none."""
    members = inspect.getmembers(getattr(dm, owner))
    assert [name for name, member in members if name[0] != "_" and not member.__doc__] == []
