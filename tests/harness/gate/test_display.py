"""What a check's result says to people, as text and as a pull request's comment."""

from dataclasses import replace

import pytest
from markdown_it import MarkdownIt

from lensbench._gate.display import as_markdown, as_text
from lensbench._gate.verdicts import Cause, Check, Explanation, Finding, Metrics, Proof, exit_status

WHY = Explanation((Cause("parse", "a.py", 3, 0.9, 1, 2, touched=True),))
UNTIMED = Finding("quiet", "pass", ("not timed, since both sides are the same program",), pairs=0)
NOTHING_LOADED = Proof(1, 0, 0, {"base": [], "head": []}, [], [], [], [])
both_forms = pytest.mark.parametrize("show", [as_text, as_markdown])


def checked(*cases, **more):
    facts = {"status": exit_status(cases), "base": "b", "head": "h", "threshold": 0.05}
    return Check(cases=cases, **(facts | more))


def rendered(check):
    return MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(as_markdown(check))


@pytest.mark.parametrize(
    ("verdicts", "headline"),
    [
        (["pass"], "Pass: no regression"),
        (["new"], "Nothing to compare yet: the cases are new at head"),
        (["pass", "new"], "Pass: no regression in what was compared (and 1 case not compared)"),
        (["pass", "regression"], "Fail: a regression or a wrong result"),
        (["unclear"], "No verdict: too noisy, or too near the threshold, to tell"),
    ],
)
def test_the_headline_says_only_what_was_compared(verdicts, headline):
    cases = [Finding("a", verdict, ratio=1.1, low=0.98, high=1.25) for verdict in verdicts]
    shown = as_text(checked(*cases))
    assert shown.splitlines()[0] == headline
    assert "+10.0% (-2.0% to +25.0%)" in shown
    assert "Threshold: 5%" in shown


def test_a_large_suite_fits_on_one_screen_and_names_stay_text():
    name = "test[<b>|`x`\n@team](http://x)"
    cases = [Finding(f"{name}{n}", "pass", ratio=1.0) for n in range(70)]
    cases += [Finding(f"{name}{n}", "regression", ratio=2 + n, explanation=WHY) for n in range(20)]
    cases += [Finding(f"{name}{n}", "broken", (f"error {n}",)) for n in range(10)]
    result = checked(*cases, rerun=name)
    markdown = as_markdown(result)
    table = [line for line in markdown.splitlines() if line.startswith("|")]
    assert len(markdown.splitlines()) < 25
    assert "100 cases: 20 regression, 10 broken, 70 pass" in markdown
    assert "+2000.0%" in table[2]
    assert "parse (a.py:3, changed), 90% of the growth, 1 to 2 calls" in table[2]
    assert {line.replace("\\|", "").count("|") for line in table} == {4}
    assert not any(mark in line for line in table for mark in ("<b>", "@team", " `x`"))
    assert max(map(len, as_text(result).splitlines())) <= 100


@both_forms
def test_gains_are_counted_and_named_with_the_largest_first(show):
    cases = [Finding(f"steady{n}", "pass", ratio=1.01) for n in range(8)]
    cases.append(Finding("slight", "pass", ratio=0.8, faster=True))
    cases.append(Finding("fivefold", "pass", ratio=0.2, faster=True))
    cases.append(Finding("lucky", "pass", ratio=0.7))
    shown = show(checked(*cases)).replace("&nbsp;", " ")
    assert "11 pass (2 faster)" in shown
    assert shown.index("fivefold") < shown.index("slight")
    assert "5x as fast" in shown
    assert "from -30.0% to +1.0%" in shown
    assert "lucky" not in shown


def test_a_gain_does_not_excuse_a_regression():
    shown = as_text(checked(Finding("a", "regression", ("more memory",), ratio=0.5, faster=True)))
    assert "fast" not in shown


@both_forms
def test_every_profile_is_shown_however_many_other_cases_failed(show):
    cases = [Finding(f"w{n}", "wrong", (f"error {n}",)) for n in range(9)]
    cases += [Finding(f"p{n}", "regression", ratio=1.5, explanation=WHY) for n in range(6)]
    cases += [Finding(f"u{n}", "regression", ratio=2.0) for n in range(4)]
    shown = show(checked(*cases))
    assert shown.count("why: parse") == 6
    assert "No profile was made of 4 regressions. For one, add --only NAME." in shown


def test_a_profile_that_names_nothing_is_still_the_why():
    finding = Finding("a", "regression", ratio=2.0, explanation=Explanation(note="it is spread"))
    assert "why: it is spread" in as_text(checked(finding))


def test_no_profile_is_promised_for_more_memory():
    finding = Finding("a", "regression", base=Metrics(peak_bytes=1), head=Metrics(peak_bytes=10**7))
    assert "profile" not in as_text(checked(finding))


def test_saved_runs_point_to_the_check_for_a_profile():
    shown = as_text(checked(Finding("a", "regression", ratio=2.0), kind="compare"))
    assert "lensbench check can say why" in shown


def test_a_comment_names_the_cases_that_its_table_only_counts():
    cases = [Finding(f"case{n}", "regression", ratio=2.0 + n) for n in range(20)]
    fold = rendered(checked(*cases)).partition("<details>")[2]
    assert "and 14 more" in fold
    assert "<code>case0</code> +100.0%" in fold


@pytest.mark.parametrize(("head", "times"), [(1.1e-3, "1 ms to 1.1 ms"), (0.9e-3, "from 1 ms")])
def test_times_that_belie_the_change_are_not_shown(head, times):
    finding = Finding("a", "pass", (), Metrics(1e-3), Metrics(head), 1.1, 1.0, 1.2, pairs=4)
    assert f"+10.0% (+0.0% to +20.0%), {times}\n\n" in as_text(checked(finding))


@both_forms
def test_the_same_program_is_said_once_and_in_the_headline(show):
    proof = replace(NOTHING_LOADED, timed=0, same_program=2, not_covered=["unused.py"])
    shown = show(checked(UNTIMED, UNTIMED, proof=proof))
    assert shown.splitlines()[0].endswith("Pass: not timed, since both sides are the same program")
    assert shown.count("same program") == 1
    assert "used nothing that differs" in shown
    assert "--always-time" in shown
    assert "unused.py" in shown
    assert "quiet" not in shown


@pytest.mark.parametrize(
    ("verdict", "start"), [("pass", "Pass: no regression."), ("regression", "Fail: ")]
)
def test_untimed_cases_do_not_speak_for_the_others(verdict, start):
    proof = replace(NOTHING_LOADED, same_program=1)
    shown = as_text(checked(UNTIMED, Finding("other", verdict, ratio=1.0), proof=proof))
    assert shown.startswith(start)
    assert "1 case passed, not timed" in shown.splitlines()[0]
    assert f"{verdict}  other" in shown


def test_a_check_that_was_stopped_claims_no_untimed_pass():
    proof = replace(NOTHING_LOADED, timed=0, same_program=1)
    shown = as_text(checked(Finding("a", "unclear"), proof=proof, stopped="interrupted"))
    assert "same program" not in shown
    assert shown.count("interrupted") == 1


@pytest.mark.parametrize(("loaded", "is_said"), [([], True), (["a.py"], False)])
def test_the_reason_for_timing_is_given_if_no_changed_file_was_loaded(loaded, is_said):
    files = {"base": loaded, "head": loaded}
    proof = replace(NOTHING_LOADED, changed_and_loaded=files, why_timed="a.csv was opened")
    shown = as_text(checked(Finding("a", "pass", ratio=1.0), proof=proof))
    assert ("The cases were timed, since a.csv was opened." in shown) == is_said


@pytest.mark.slow
def test_a_user_who_asked_for_timing_is_not_told_why(cli, suite):
    suite.commit()
    shown = cli("check", "--pytest", "tests", "--always-time").out
    assert "1 timed" in shown
    assert "timed, since" not in shown


@both_forms
def test_an_empty_shard_claims_nothing(show):
    proof = replace(NOTHING_LOADED, timed=0, not_covered=["a.py"])
    shown = show(checked(status=0, proof=proof))
    assert shown.splitlines()[0].endswith("Nothing to compare: this shard has no cases")
    assert "a.py" not in shown
    assert "|" not in shown


@pytest.mark.parametrize(
    "text", ["*a* _b_ ~~c~~ `d`", "[a](b) ![c](d)", r"a\|b|c\\", "@team #12 http://x www.x.y $a$"]
)
def test_markup_in_names_and_messages_is_shown_as_it_was_written(text):
    page = rendered(checked(Finding(text, "broken", (text,)), warnings=(text,)))
    visible = page.replace("\N{ZERO WIDTH SPACE}", "")
    assert f"<td><code>{text}</code><br>{text}</td>" in visible
    assert f"<li>Warning: {text}</li>" in visible


@pytest.mark.parametrize("text", ["@team", "#12", "http://x", "www.x.y", "</td>", "<!--"])
def test_nothing_in_a_message_can_become_a_link_or_a_tag(text):
    assert text not in as_markdown(checked(Finding("a", "broken", (text,))))


@pytest.mark.parametrize("letter", ["@", "\N{SNOWMAN}"])
def test_a_comment_is_never_too_long_for_github(letter):
    long = letter * 2000
    cases = [Finding(long, "broken", (f"{n}{long}", long)) for n in range(30)]
    markdown = as_markdown(checked(*cases, warnings=("looser limits",), rerun=letter * 70_000))
    assert len(markdown.encode()) < 61_000
    assert "looser limits" in markdown
    assert "| broken |" in markdown
    assert "Too long to show" in markdown
