"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import shlex
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

from srop_core import __version__
from srop_core.cli.main import COMMANDS
from srop_gui import entry

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, re.sub(f"(?m)^{indent}", "", code)) for indent, language, code in found]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [unquote(target) for target in targets if not re.match(r"[a-z]+:", target)]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def run_examples(tmp_path, monkeypatch):
    """Runs a page's examples in an empty folder, and in this process, since starting Python costs more than most do."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SROP_HOME", str(tmp_path / ".home"))

    def run_command(line):
        """No shell is used, so that the examples hold in Windows' Command Prompt too."""
        words = shlex.split(line, comments=True)
        assert words[0] == "srop", f"{line}: start with srop, or mark the block as text"
        monkeypatch.setattr(sys, "argv", words)
        assert entry.main() == 0, line

    def run(page):
        for language, code in blocks(page):
            if language == "toml" and (named := re.match(r"# (\S+\.toml)\n", code)):
                Path(named[1]).write_text(code, encoding="utf-8")
            elif language == "python":
                exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
            elif language == "sh":
                for line in code.splitlines():
                    run_command(line)

    return run


@pytest.mark.parametrize(
    "page", [page for page in PAGES if {"sh", "python"} & dict(blocks(page)).keys()], ids=lambda page: page.name
)
def test_examples_run(page, run_examples):
    run_examples(page)


@pytest.mark.parametrize(
    ("example", "failure"), [("sh\nsrop info absent.tif", AssertionError), ("python\nopen('absent.tif')", OSError)]
)
def test_a_broken_example_is_noticed(example, failure, run_examples, tmp_path):
    (tmp_path / "page.md").write_text(f"Try:\n\n```{example}\n```\n")
    with pytest.raises(failure, match=r"absent\.tif"):
        run_examples(tmp_path / "page.md")


@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "CHANGELOG.md", *PAGES], ids=lambda page: page.name)
def test_links_and_images_resolve(page):
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_page_is_listed():
    listed = {link.partition("#")[0] for link in links(ROOT / "docs" / "index.md")}
    assert {page.name for page in PAGES} - {"index.md"} - listed == set()


def test_every_command_is_named():
    page = prose(ROOT / "docs" / "command-line.md")
    assert [name for name in COMMANDS if not re.search(f"(`|srop ){name}[`\n]", page)] == []


def test_the_changelog_has_this_release():
    assert f"\n## {__version__}\n" in prose(ROOT / "CHANGELOG.md")


def test_the_windows_links_resolve():
    sources = (path.read_text(encoding="utf-8") for path in (ROOT / "srop_gui").rglob("*.py"))
    found = {link for source in sources for link in re.findall(r'"([\w-]+\.md)(?:#([\w-]+))?"', source)}
    assert found
    for name, anchor in found:
        assert anchor in {"", *anchors(ROOT / "docs" / name)}, (name, anchor)


@pytest.mark.parametrize("name", ["architecture.md", "developing.md"])
def test_the_files_and_tables_that_developers_are_sent_to_exist(name):
    page, folders = prose(ROOT / "docs" / name), (ROOT, ROOT / "core" / "srop_core", ROOT / "srop_gui" / "model")

    def source(path):
        found = [folder / path for folder in folders if (folder / path).is_file()]
        assert found, path
        return found[0].read_text(encoding="utf-8")

    sources = {path: source(path) for path in re.findall(r"[` ]([a-z_/]+\.py)\b", page)}
    assert sources
    for table, path in re.findall(r"`(\w+)` in `(\S+\.py)`", page):
        assert re.search(rf"(?m)^(class )?{table}\b", sources[path]), (table, path)


def test_the_tables_follow_the_code():
    for page, text in runpy.run_path(str(ROOT / "docs" / "tables.py"))["renewed_pages"]().items():
        assert page.read_text(encoding="utf-8") == text, "run python docs/tables.py"


def test_ci_runs_the_test_command_of_the_readme():
    command = re.search(r"(?m)^.*\.venv/bin/pytest.*$", (ROOT / "README.md").read_text(encoding="utf-8"))[0]
    assert f"    {command}\n" in (ROOT / ".ci" / "run").read_text(encoding="utf-8")


def test_the_manual_stays_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in (ROOT / "README.md", *PAGES)) < 18_000
