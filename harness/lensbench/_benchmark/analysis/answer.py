"""The answer to the paper in one screen, with which both `paper` and its report begin."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lensbench._benchmark.cases.built_in import DIRECT, KERNEL, RELAXATION
from lensbench._benchmark.sweep.presets import paper_settings
from lensbench._benchmark.sweep.results import Run
from lensbench._output.tables import Table, some_of

from .claims import Claim, bad_size_claim, order_claims, speed_up_claim
from .orders import fit
from .speed_up import at_largest_size, cases_of, crossings, speed_ups


@dataclass(frozen=True)
class Answer:
    """What is solved, the five main claims with their verdicts, and sentences on the rest."""

    introduction: str
    table: Table
    remarks: list[str]


def _introduction(run: Run) -> str:
    threads = run.settings.threads
    conditions = "" if threads == 1 else f" on {threads} threads"
    return (
        "Weak lensing finds a cluster's mass by solving lap K = div u on an N x N grid. Lombardi & "
        "Bertin (1999) say that their direct method beats over-relaxation, the fastest before it. "
        f"Here are their claims, timed today{conditions}, with 95% intervals:"
    )


def _main_claims(run: Run) -> list[Claim]:
    """Return the three orders, the speed-up and the cost of a bad N, in few words."""
    kernel, relaxation, direct = order_claims(run)
    worded = [
        (kernel, "Kernel method: time ~ N^4"),
        (relaxation, "Over-relaxation: time ~ N^3"),
        (direct, "Direct method: time ~ N^2 log N"),
        (speed_up_claim(run), "Direct is 100 to 1000x as fast"),
    ]
    claims = []
    for claim, words in worded:
        measured = claim.measured.partition(". Left out")[0].replace("exponent", "power")
        claims.append(replace(claim, published=words, measured=measured))
    bad_size = bad_size_claim(run)
    ratio = bad_size.measured.rpartition(": ")[2]
    words = "A bad N costs 12.7x (121 vs 122)"
    return [*claims, replace(bad_size, published=words, measured=ratio)]


def speed_up_sentence(run: Run) -> str:
    """Say where the speed-up reaches the paper's range, and what it is at a bad N."""
    parts = []
    if found := crossings(run):
        parts.append(f"The speed-up grows with N. At good N, {found[0]}, and {found[1]}.")
    if bad := speed_ups(run, kind="bad"):
        n, ratio = at_largest_size(bad)
        parts.append(f"At the bad N = {n}, the speed-up is {ratio}.")
    return " ".join(parts)


def _left_out_sentence(run: Run) -> str:
    lists = []
    for method, kind in ((KERNEL, None), (RELAXATION, None), (DIRECT, "good")):
        order = fit(list(cases_of(run, method, kind).values()))
        if order.is_clear and order.left_out:
            lists.append(f"N = {some_of([str(n) for n in order.left_out], most=4)} for {method}")
    if not lists:
        return ""
    return f"The fits leave out sizes across a step in the cost, as at a cache: {'; '.join(lists)}."


def _tally(others: Sequence[Claim]) -> str:
    counts = Counter(claim.verdict for claim in others if claim.holds is not None)
    verdicts = ", ".join(f'{count} "{verdict}"' for verdict, count in counts.most_common())
    sentence = f"The verdicts on the paper's lesser claims, in claims.md, are {verdicts}."
    return sentence if counts else ""


def _remedies(run: Run, claims: Sequence[Claim], folder: str) -> list[str]:
    """Name each claim that has no verdict, with the command that can give it one."""
    is_full = run.settings == paper_settings(quick=False)
    unjudged: dict[str, list[str]] = {}
    for claim in claims:
        if claim.in_paper and claim.holds is None:
            remedy = "`lensbench paper`, on a quieter machine" if is_full else "`lensbench paper`"
            if claim.verdict == "too busy to tell":
                remedy = f"`lensbench paper --resume --out {folder}`"
            unjudged.setdefault(remedy, []).append(f'"{claim.claim}"')
    return [f"To judge {', '.join(names)}, run {remedy}." for remedy, names in unjudged.items()]


def answer(run: Run, claims: Sequence[Claim], folder: str = "FOLDER") -> Answer:
    """Return the answer. ``folder`` is where the run is saved, for a command that tops it up."""
    main = _main_claims(run)
    rows = [[claim.published, claim.measured, claim.verdict] for claim in main]
    table = Table("The paper's main claims", ["the paper says", "measured", "verdict"], rows)
    names = {claim.claim for claim in main}
    others = [claim for claim in claims if claim.claim not in names]
    classes = "N is good if 2N-1 has only small prime factors, and bad if 2N-1 is prime."
    has_moved = any(claim.verdict == "has moved" for claim in main)
    remarks = [
        f"{speed_up_sentence(run)} {classes}".strip(),
        '"Has moved": the effect remains, at another size than in 1999.' if has_moved else "",
        _left_out_sentence(run),
        _tally(others),
        *_remedies(run, claims, folder),
    ]
    return Answer(_introduction(run), table, [remark for remark in remarks if remark])
