"""The manual's examples run, its links lead somewhere, and the scripts that it names work."""

import doctest
import functools
import importlib
import json
import re
import runpy
import sys

import numpy as np
import pytest
from support import ROOT, run_python

import ett_gym
from ett_gym import ProblemSet, evaluate, evaluation, policies, presets

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("[be]*/*.md")])
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PRINTED = re.compile(r"\s*<!-- prints -->\n```text\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(\d+\.\d+)")
BREAK = "--- the next example ---"
FILE = re.compile(r"<!-- file: (\S+) -->\n```\w+\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name_of(page):
    return str(page.relative_to(ROOT))


def text_of(page):
    return page.read_text(encoding="utf-8")


README = text_of(ROOT / "README.md")


@pytest.fixture
def run_script(tmp_path, monkeypatch, capsys):
    """Runs a script in this process, which has torch loaded already, and returns what it prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(path, *arguments):
        monkeypatch.setattr(sys, "argv", [str(each) for each in (path, *arguments)])
        runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLE.search(text_of(p))], ids=name_of)
def test_the_python_examples_run(page, tmp_path, run_script):
    for name, content in FILE.findall(text_of(page)):
        (tmp_path / name).write_text(content)
    examples = list(EXAMPLE.finditer(text := text_of(page)))
    code = f"\nprint({BREAK!r})\n".join(example[1] for example in examples)
    (tmp_path / "page.py").write_text(code, encoding="utf-8")
    assert "ett_gym" in code.partition("ETT/")[0], "an id is used before it is registered"
    for example, printed in zip(
        examples, run_script(tmp_path / "page.py").split(BREAK), strict=True
    ):
        if shown := PRINTED.match(text, example.end()):
            assert_reads_as(printed, shown[1])


@pytest.mark.slow
def test_the_readme_s_example_has_its_columns_and_its_proof_however_little_it_learns(
    tmp_path, run_script, monkeypatch
):
    """`scripts/check-install git train` runs it at its full size."""
    from stable_baselines3 import PPO

    *_, code, shown = re.findall(r"^```(?:python|text)\n(.*?)^```", README, re.DOTALL | re.M)
    monkeypatch.setattr(PPO, "learn", lambda model, steps: model)
    monkeypatch.setattr(
        evaluation, "benchmark", functools.partial(evaluation.benchmark, episodes=512)
    )
    (tmp_path / "readme.py").write_text(code, encoding="utf-8")
    printed = run_script(tmp_path / "readme.py")
    assert re.search(r"^mine .* met +proof$", printed, re.MULTILINE)
    assert set(shown.splitlines()[0].split()) - {"return"} <= set(printed.split())


def assert_reads_as(printed, shown):
    """The same words. Another processor may round otherwise, and so move a number a little."""
    found, expected = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))
    assert found[::2] == expected[::2]
    for number, stated in zip(found[1::2], expected[1::2], strict=True):
        last_digit = 10.0 ** -len(stated.partition(".")[2])
        assert float(number) == pytest.approx(float(stated), rel=0.01, abs=1.01 * last_digit)


def test_every_task_s_page_has_the_same_headings():
    pages = sorted(ROOT.glob("docs/tasks/*.md"))
    assert len(pages) == len(presets.IDS) + 1  # And Pendulum.
    for page in pages:
        headings = re.findall(r"^## (.*)", text_of(page), re.MULTILINE)
        assert headings == ["Observation", "Action", "Reward", "Start", "End", "Arguments"]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_docstring_examples_hold():
    attempted = 0
    for path in (ROOT / "ett_gym").rglob("*.py"):
        if ">>>" in text_of(path):
            module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            outcome = doctest.testmod(module)
            assert not outcome.failed, path
            attempted += outcome.attempted
    assert attempted


@pytest.mark.slow
def test_the_papers_figures_are_drawn(tmp_path):
    done = run_python("-m", "experiments", "paper", "--out", tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("*.png"))) == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size"), [("single_file_ppo", "--iterations"), ("stock_ppo", "--steps")]
)
def test_a_learning_example_ends_calibrated(name, size, run_script):
    printed = run_script(ROOT / "examples" / f"{name}.py", size, 2, "--episodes", 500)
    assert "(gains) range from" in printed and re.search(r"\b0\.\d{3}", printed)


@pytest.mark.slow
def test_the_example_on_a_cost_ends_in_a_table(run_script):
    # An untrained network hardly sends. On an unstable process that shows without a long run.
    presets.walk().replace(state_matrix=1.2).save("unstable.toml")
    script = ROOT / "examples" / "stock_ppo_on_a_cost.py"
    printed = run_script(script, "unstable.toml", "--steps", 1, "--episodes", 200)
    assert "\n(optimum) " in printed and "\nmine " in printed


@pytest.mark.slow
def test_the_pendulum_example_runs(run_script):
    printed = run_script(ROOT / "examples" / "pendulum_ppo.py", "--steps", 1, "--episodes", 30)
    assert "\nppo " in printed


@pytest.mark.slow
def test_the_pendulum_over_udp_sends_as_its_model_does():
    script = ROOT / "examples" / "pendulum_over_udp.py"
    done = run_python(script, "--episodes", 1000, "--runs", 8)
    assert done.returncode == 0, done.stderr
    model, real = map(float, re.findall(r"sends (0\.\d+)", done.stdout))
    assert real == pytest.approx(model, rel=0.2)
    tracked = np.array(re.findall(r"set point (\S+): angle (\S+) ± (\S+)", done.stdout), float)
    assert len(tracked) == 4 and done.stdout.count("restarted") == 2
    assert np.abs(tracked[:, 0] - tracked[:, 1]).max() < 0.07 and tracked[:, 2].max() < 0.2


@pytest.mark.slow
@pytest.mark.usefixtures("flat_prices")
def test_the_example_with_memory_goes_through_compare():
    learn = evaluation.imported_learner(f"{ROOT / 'examples' / 'ppo_with_memory.py'}:learn")
    options = {"train_steps": 1, "episodes": 100, "calibrate": False, "workers": 0}
    tasks = [ProblemSet.grid("scalar", success_prob=[0.7, 0.9])]
    row, *_ = evaluation.compare({"memory": learn}, tasks, 1, **options).rows
    assert (row["policy"], row["status"]) == ("memory", "ok"), row


SCORES = json.loads(text_of(ROOT / "baselines" / "scores.json"))
COST_TASKS = presets.COST_IDS | presets.COST_LINK_IDS
RULES = ("token", "value rule", "one value rule for all")


@pytest.mark.slow
@pytest.mark.parametrize("preset", [name for name in presets.IDS if name not in COST_TASKS])
def test_the_leaderboard_and_readme_describe_the_shipped_weights(preset):
    entries, fractions = SCORES["presets"][preset]["entries"], []
    for algo in ("ppo", "dqn")[: 1 + (preset in presets.ENV_IDS)]:
        policy = policies.pretrained(preset, algo)
        (row,) = (row for row in entries[algo.upper()] if row["shipped"])
        assert (policy.metadata["algo"], policy.metadata["seed"]) == (algo, row["seed"])
        assert row["rescored"]["verdict"] == "met"
        fractions.append(row["rescored"]["transmission_fraction"]["mean"])
        sent = evaluate(
            policy, preset, 200 if preset in presets.SET_IDS else 2000
        ).transmission_fraction
        assert abs(sent - fractions[-1]) < 2.5 * sent.half_width
    (line,) = re.findall(rf"^\| \[?{preset.title().replace('-', '')}\b.*", README, re.MULTILINE)
    rule = next(entries[name] for name in RULES if name in entries)[0]
    shielded = [rows[0] for name, rows in entries.items() if name.startswith("shielded")]
    proved = sorted(row["transmission_fraction"]["mean"] for row in shielded)[:1]
    for sent in (min(fractions), rule["transmission_fraction"]["mean"], *proved):
        assert f"{sent:.4f}" in line


def test_the_citation_has_this_version():
    assert f"\nversion: {ett_gym.__version__}\n" in text_of(ROOT / "CITATION.cff")
