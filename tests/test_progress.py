"""The progress line: it only moves forward, estimates the time left, and suits both a terminal and a log."""

import re
import threading
import time
from contextlib import ExitStack, nullcontext

import pytest
from hypothesis import given
from hypothesis import strategies as st

from examples import ROOT
from wormfit import progress
from wormfit.progress import Line, Stage, Status
from wormfit.runs import inputs, stages

STAGES = [Stage("Compiling", 1), Stage("Sampling", 2, ("Sampling", "Sites"), main_share=0.9), Stage("Writing", 1)]
ACTIONS = st.one_of(
    st.tuples(st.just("begin"), st.sampled_from(["Compiling", "Sampling", "Writing", "Unknown"])),
    st.tuples(st.just("open"), st.none() | st.integers(0, 5)),
    st.tuples(st.just("advance"), st.integers(0, 7)),
    st.tuples(st.just("close"), st.none()),
)


class Clock:
    def __init__(self):
        self.now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def lines(monkeypatch):
    """Turn progress on, and return a list that collects each `Line` in place of displaying it."""
    shown = []
    monkeypatch.delenv("WORMFIT_PROGRESS")
    monkeypatch.setattr(progress, "_display", lambda line: nullcontext(shown.append(line)))
    return shown


@given(st.lists(ACTIONS, max_size=40))
def test_no_order_of_stages_and_parts_moves_the_line_back(actions):
    line, parts, done = Line(STAGES, clock := Clock()), [], 0.0
    for action, value in actions:
        clock.now += 1
        if action == "begin":
            line.begin(value)
        elif action == "open":
            stack = ExitStack()
            parts.append((stack, stack.enter_context(line.part("Sampling", value))))
        elif parts and action == "advance":
            parts[-1][1](value)
        elif parts:
            parts.pop()[0].close()
        status = line.status()
        assert done <= status.done <= 1
        assert status.seconds_left is None or status.seconds_left >= 0
        done = status.done


def test_a_second_try_at_sampling_goes_on_from_the_first(lines):
    seen = []
    with progress.plan(STAGES):
        for _ in range(2):
            with progress.stage("Sampling"), progress.bar("Sampling", 2) as advance:
                for steps in (0, 1, 1):
                    advance(steps)
                    seen.append(lines[0].status().done)
        with progress.stage("Writing"):
            seen.append(lines[0].status().done)
    assert seen == pytest.approx([0.25, 0.475, 0.7, 0.7, 0.7225, 0.745, 0.75])
    assert len(lines) == 1


def test_a_fit_inside_a_step_moves_the_line_within_that_step(lines):
    with progress.plan(STAGES), progress.stage("Sampling"), progress.bar("Sites", 3):
        with progress.plan(STAGES), progress.stage("Searching"), progress.bar("Inner", 1) as advance:
            advance(1)
        status = lines[0].status()
    assert status.stage == "Sampling" and 0.25 < status.done < 0.25 + 0.45 / 3


def test_a_minor_part_leaves_most_of_its_stage_to_the_main_one(lines):
    with progress.plan(STAGES), progress.stage("Sampling"):
        assert list(progress.counted("Tuning", "ab", 2)) == ["a", "b"]
        assert 0.25 < lines[0].status().done < 0.4


def test_a_stage_can_begin_inside_a_part(lines):
    with progress.plan(STAGES), progress.bar("Saving"), progress.stage("Writing"):
        pass
    assert lines[0].status()[:2] == ("Writing", 0.75)


def test_hidden_work_and_other_threads_leave_the_line_alone(lines):
    def work():
        with progress.stage("Writing"), progress.bar("Beside", 1) as advance:
            advance(1)

    with progress.plan(STAGES):
        with progress.hide():
            work()
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
    assert [line.status()[:2] for line in lines] == [("Compiling", 0)]


def test_an_error_frees_the_line_for_later_work(lines):
    with pytest.raises(KeyError), progress.bar("First"):
        raise KeyError
    with progress.bar("Second"):
        assert lines[-1].status().stage == "Second"


def test_the_time_left_follows_the_weights():
    line = Line(STAGES, clock := Clock())
    assert line.status().seconds_left is None
    clock.now = 10
    line.begin("Sampling")
    clock.now = 15
    assert line.status().seconds_left == pytest.approx(25)
    clock.now = 90  # the stage overruns, so the last is expected to be slow as well
    assert line.status().seconds_left == pytest.approx(30)


def test_the_time_left_of_a_resumed_batch_counts_only_the_sites_fitted_now():
    line = Line([Stage("Fitting sites", 1, ("Sites",), main_share=1)], clock := Clock())
    with line.part("Sites", 100) as advance:
        advance(90)
        clock.now = 60
        advance(2)
        assert line.status().seconds_left == pytest.approx(8 * 30)


@pytest.mark.parametrize(
    ("status", "text"),
    [
        (Status("Compiling", 0, 3.2, None), "Compiling 0% (3 s)"),
        (Status("Sampling", 0.625, 30, 18), "Sampling 62% (30 s, about 20 s left)"),
        (Status("Sites", 1, 7500, 170), "Sites 99% (2 h 5 min, about 3 min left)"),
    ],
)
def test_a_status_in_words(status, text):
    assert str(status) == text


def test_every_planned_stage_is_begun_somewhere_and_no_other():
    source = "\n".join(path.read_text() for path in (ROOT / "inference").rglob("*.py"))
    begun = set(re.findall(r'progress\.stage\("(.*?)"\)', source))
    kirare = inputs.of_study("kirare", {})
    plans = stages.of_run(kirare.problem()), stages.of_batch(kirare.study)
    assert {stage.name for plan in plans for stage in plan[1:]} == begun


def test_brief_work_logs_no_progress(monkeypatch, capsys):
    monkeypatch.delenv("WORMFIT_PROGRESS")
    with progress.bar("Brief", 4):
        pass
    assert capsys.readouterr().err == ""


def test_long_work_is_logged_in_plain_lines(monkeypatch, capsys):
    monkeypatch.delenv("WORMFIT_PROGRESS")
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.01)
    with progress.bar("Sampling", 4) as advance:
        advance(1)
        for _ in range(1000):
            time.sleep(0.01)
            captured = capsys.readouterr()
            if "25%" in captured.err:
                break
    assert "progress: Sampling 25% (" in captured.err
    assert captured.out == ""
    assert "\x1b" not in captured.err
    assert "\r" not in captured.err


def test_a_terminal_gets_a_line_that_is_redrawn_and_then_erased(monkeypatch, capsys):
    monkeypatch.delenv("WORMFIT_PROGRESS")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with progress.bar("[Sampling]", 4) as advance:
        advance(1)
    printed = capsys.readouterr().err
    assert "[Sampling] 99% (" in printed and "progress:" not in printed and printed.endswith("\x1b[2K")
