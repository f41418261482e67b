"""Every example in the README, the docs and pipelines/ runs, and prints what its page shows.

A fenced block is run by its language. A page's blocks share one folder.

    toml, py   a file, named in its first line
    sh         a script
    console    commands after `$ `, each over its output. One that listens on a port is left running
    python     part of the page's one program. A `text` block right after it is its output

In shown output, `...` stands for any text.
"""

import configparser
import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest
from support.helpers import ROOT, buffon, size_of, wait_until
from support.http_servers import get, serving
from support.manual import BLOCK, blocks, examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN_ELSEWHERE = "redis.md"  # by test_redis.py, which has a server
# Each of these has its own test.
ENDLESS = {"service.toml", "live_events.toml", "shop_orders.toml", "noisy_topic.toml"}
LANGUAGES = {"toml", "py", "sh", "console", "python", "text", "mermaid", "ini"}
LISTENS = re.compile(r"(?<=--port )\d+|(?<=--metrics )\d+")
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def output_of(*command):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "no_proxy": "127.0.0.1", "PYTHONUTF8": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")
    assert (done.returncode, done.stderr) == (0, ""), command[-1]
    return done.stdout


def shell(script):
    return output_of("bash", "-euo", "pipefail", "-c", script)


def assert_shown(shown, printed):
    same = doctest.OutputChecker().check_output(shown.rstrip(), printed.rstrip(), doctest.ELLIPSIS)
    assert same, f"the page shows\n{shown}\nbut it prints\n{printed}"


def copy_pipelines(folder):
    leftovers = shutil.ignore_patterns("out", "*.checkpoint*")
    shutil.copytree(ROOT / "pipelines", folder, dirs_exist_ok=True, ignore=leftovers)


def run_session(text, servers, ports):
    for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M):
        if command.startswith(("pip ", "make ")):
            continue  # see test_installing_and_making
        if port := LISTENS.search(command):
            servers.close()
            words = shlex.split(LISTENS.sub("0", command))
            ports[port[0]] = servers.enter_context(serving(*words[1:])).port
            continue
        if command.startswith("curl ") and not shutil.which("curl"):
            pytest.skip("the rest of this page needs curl")
        command = re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(ports[port[0]]), command)
        assert_shown(shown, shell(command))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.name != RUN_ELSEWHERE], ids=lambda page: page.name
)
def test_examples(page, here):
    copy_pipelines(here / "pipelines")
    program, ports = [], {}
    with ExitStack() as servers:
        for language, text, shown in examples(page):
            assert language in LANGUAGES, f"nothing runs this block:\n{text}"
            if language in ("toml", "py"):
                Path(text.split()[1]).write_text(text, encoding="utf-8")
            elif language == "sh":
                shell(text)
            elif language == "console":
                run_session(text, servers, ports)
            elif language == "python":
                program.append((text, shown))
    if program:
        source = "\nprint(end='\\f')\n".join(text for text, _ in program)
        parts = output_of(sys.executable, "-c", source).split("\f")
        for (_, shown), printed in zip(program, parts, strict=True):
            assert_shown(shown or "...", printed)


@every_page
def test_installing_and_making(page):
    """These build a virtualenv, so we check only that what they name exists."""
    text = page.read_text(encoding="utf-8")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = {name for names in re.findall(r'"\.\[(.*?)\]"', text) for name in names.split(",")}
    extras.update(re.findall(r"`(\w+)`\s+extra", text))
    assert extras <= set(project["optional-dependencies"])
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.M)
    assert set(re.findall(r"(?:\$ |`)make (\w+)", text)) <= set(targets)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@every_page
def test_links(page):
    for link in re.findall(r"\]\(([^):]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    listed = re.findall(r"\(docs/([\w-]+\.md)\)", prose(PAGES[0]).partition("## Manual")[2])
    assert sorted(listed) == [page.name for page in PAGES[1:]]


def test_generated_parts_are_current():
    language = (ROOT / "docs/language.md").read_text(encoding="utf-8")
    assert buffon("machines", "--markdown").stdout.decode() in language
    picture = buffon("explain", "poisson(exp(-x)*rama())", "--graph", "mermaid").stdout.decode()
    assert blocks(ROOT / "docs/architecture.md", "mermaid") == [picture]


def test_the_systemd_unit_runs_the_example_service(here):
    copy_pipelines(here)
    unit = configparser.ConfigParser()
    unit.read_string(*blocks(ROOT / "docs/operations.md", "ini"))
    command = LISTENS.sub("0", unit["Service"]["ExecStart"]).replace("/var/lib/buffon/", "")
    with serving(*command.split()[1:]) as process:
        wait_until(lambda: size_of("out/service/noise-000000.npy") > 1000)
        assert get(process, "/healthz")[0] == 200
        process.terminate()
        assert process.wait() == int(unit["Service"]["SuccessExitStatus"])


@pytest.mark.parametrize(
    "name", sorted({path.name for path in (ROOT / "pipelines").glob("*.toml")} - ENDLESS)
)
def test_example_pipelines(name, here):
    copy_pipelines(here)
    summary = buffon("run", name, "--seed", 1, "--summary").stderr
    rows = [line.split() for line in summary.splitlines()[1:]]
    assert len(rows) >= 3
    for _, _, estimate, truth, _ in rows:
        assert truth == "unknown" or float(estimate) == pytest.approx(float(truth), rel=0.01)


def test_every_file_that_the_architecture_names_exists():
    names = re.findall(r"`([\w/]+\.py)`", prose(ROOT / "docs/architecture.md"))
    folders = ROOT, ROOT / "buffon_stream", ROOT / "buffon_stream/runtime/executors"
    assert len(names) > 40
    assert [name for name in names if not any((f / name).exists() for f in folders)] == []
