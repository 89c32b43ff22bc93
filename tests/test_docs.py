"""The manual's code runs, its links lead somewhere, and it lists the whole API."""

import inspect
import re
import shlex

import pytest
from conftest import ROOT

import numpyro_dagmix as dm
from numpyro_dagmix._app import main

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
BLOCKS = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# These pages need no outside file, so their commands run too, and their output is checked.
WALKED_THROUGH = {"README.md", "tutorial.md", "subgroups.md", "questions.md"}
NUMBER = re.compile(r"[-+]?\d[\d,]*(?:\.\d+)?")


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


def run_command(line):
    """Run a line of the shell in this process, which has the compiled samplers."""
    program, *arguments = shlex.split(line)
    if program.endswith("dagmix"):
        assert not main([*arguments, "--no-cache"])
    else:
        assert program.endswith("python") and arguments[0] == "-c"
        exec(arguments[1], {})


def is_shown_as(printed, shown):
    """Whether two lines differ only by Monte Carlo error. A shown line can end early, in "..."."""
    printed, shown = " ".join(printed.split()), " ".join(shown.split()).removesuffix("...")
    if not NUMBER.sub("#", printed).startswith(NUMBER.sub("#", shown)):
        return False
    found, expected = (
        [float(number.replace(",", "")) for number in NUMBER.findall(line)]
        for line in (printed, shown)
    )
    # A line is in probabilities or in percentages.
    error = 0.05 if all(abs(number) <= 1 for number in expected) else 3
    return found[: len(expected)] == pytest.approx(expected, rel=0.03, abs=error)


def test_shown_lines_are_told_from_wrong_ones():
    printed = "  Subgroup 1     394     -24.8   -34.2 to -14.9"
    assert is_shown_as(printed, "Subgroup 1  396  -25.1 ...")
    assert not is_shown_as(printed, "Subgroup 1  394  +24.8 ...")
    assert not is_shown_as(printed, "Cluster 1  394  -24.8 ...")
    assert not is_shown_as("model 0.19 0.03", "model 0.29 0.03")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text())], ids=lambda p: p.name
)
def test_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, function in REMEMBERED.items():
        monkeypatch.setattr(dm, name, function)
    names = {}
    for language, block in BLOCKS.findall(page.read_text()):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif page.name not in WALKED_THROUGH:
            continue
        elif language == "sh" and "pip install" not in block:
            for line in block.splitlines():
                if page == TUTORIAL or line.removeprefix(".venv/bin/") not in TUTORIAL.read_text():
                    run_command(line)  # the README repeats the tutorial's, which takes seconds
        elif language == "text":
            printed = capsys.readouterr().out
            for shown in block.splitlines():
                assert any(is_shown_as(line, shown) for line in printed.splitlines()), printed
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
