"""Scores as text."""

from collections.abc import Mapping

from .scoring import RUNS, Answer, Score, summarise

# The title of each group of columns, and the width of one.
GROUPS = {"gap left (%), * misleads": 9, "expected (%)": 8, "within 2σ (%)": 4, "band / error": 7}
HEADER = f"{f'runs 1 to {RUNS}':20}" + " |".join(t.rjust(w * RUNS) for t, w in GROUPS.items())


def row(name: str, score: Score) -> str:
    """Return a pair's line under `HEADER`."""
    cells = [_cells(answer) for answer in score.answers]
    groups = [
        "".join(f" {cell[group]}".rjust(width) for cell in cells).ljust(width * RUNS)
        for group, width in enumerate(GROUPS.values())
    ]
    seconds = sum(answer.seconds for answer in score.answers)
    failure = f"  failed with {score.failure}" if score.failure else ""
    return f"{name:20}{' |'.join(groups)} | {seconds:4.0f} s{failure}"


def summary(scores: Mapping[str, Score]) -> str:
    """Return the figures of a set of pairs beside their goals, as a Markdown table."""
    found = summarise(scores)
    shown = {key: f"{percent(value)}%" for key, value in found.items()}
    rows = [
        (f"On {found['pairs']} pairs", "Measured", "Goal"),
        ("---", "---", "---"),
        (
            "Gap left after 3 runs: median; worst",
            f"{shown['median_after_3']}; {shown['worst_after_3']}",
            "0.5%; 10%",
        ),
        (
            "Gap left after 1 run: worst; pairs under 100%",
            f"{shown['worst_after_1']}; {shown['gained_after_1']}",
            "150%; 90%",
        ),
        ("Answers that mislead", f"{found['misleading']} of {found['answers']}", "none"),
        (
            "Entries within 2σ; median band over error",
            f"{shown['covered']}; {found['band']:.1f}",
            "90%; at most 3",
        ),
        ("Pairs on which the loop failed", str(found["failures"]), "none"),
        ("Median CPU time of a pair", f"{found['seconds']:.0f} s", ""),
    ]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)


def _cells(answer: Answer) -> tuple[str, str, str, str]:
    left = percent(answer.left) + ("*" if answer.misleads else " ")
    return left, percent(answer.expected), f"{100 * answer.covered:.0f}", f"{answer.band:.2f}"


def percent(share: float) -> str:
    """Return a share in per cent, with two digits or all those before the point."""
    return f"{100 * share:.2g}" if abs(share) < 0.1 else f"{100 * share:.0f}"
