"""Measure Filmroom beside another archive, on loopback, and print a Markdown table."""

import argparse
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from itertools import zip_longest
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

from app.config import is_loopback
from benchmarks import alone, floors, subjects, workloads
from benchmarks.subjects import Subject
from benchmarks.workloads import Figures
from tests.rig import tools

COMPARED = ("store", "view", "move", "search", "memory")

Startable = AbstractContextManager[Subject]


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("make bench ARGS=", description=__doc__)
    add = parser.add_argument
    add(
        "groups",
        nargs="*",
        help=f"of: {', '.join([*COMPARED, *alone.GROUPS])}; the default is the first five",
    )
    add("--rounds", type=int, default=3)
    add("--orthanc", type=Path, default=Path("/"), metavar="ROOT", help="the system that has it")
    add(
        "--peer",
        nargs=3,
        metavar=("URL", "TITLE", "PORT"),
        help="an empty archive that is running, instead",
    )
    add("--no-peer", action="store_true")
    add(
        "--receiver",
        type=int,
        metavar="PORT",
        help=f"where the peer believes {subjects.RECEIVER} to listen",
    )
    add("--token", action="store_true", help="also measure with a token required")
    add("--shared", action="store_true", help="also measure on PostgreSQL and SeaweedFS")
    add("--floor", action="store_true", help="also measure `view` on servers that do nothing else")
    given = parser.parse_args()
    if unknown := set(given.groups) - {*COMPARED, *alone.GROUPS}:
        parser.error(f"there is no group {unknown.pop()}")
    if given.peer and not is_loopback(urlsplit(given.peer[0]).hostname or ""):
        parser.error("the peer has to be on loopback")
    return given


def compare(given: argparse.Namespace, groups: Sequence[str], folder: Path) -> Iterator[list[str]]:
    receiver = given.receiver or tools.free_port()
    steps: dict[str, tuple[Callable[[Subject], None] | None, Callable[[Subject], Figures]]] = {
        "search": (workloads.hold_studies, workloads.search),
        "store": (None, workloads.store),
        "view": (workloads.hold_images, workloads.view),
        "move": (
            None if "view" in groups else workloads.hold_images,
            partial(workloads.move, port=receiver),
        ),
        "memory": (None, workloads.memory),
    }
    with ExitStack() as stack:
        ours = [stack.enter_context(each) for each in _ours(given, folder, receiver)]
        peers = [stack.enter_context(each) for each in _peers(given, folder, receiver)]
        bare = [
            stack.enter_context(floors.bare(folder / f"bare-{in_thread}", in_thread))
            for in_thread in ((True, False) if given.floor else ())
        ]
        names = [each.name for each in (*ours, *peers, *bare)]
        yield ["Workload", *names, *["Ratio"] * len(peers), *["A token costs"] * given.token]
        for group in filter(groups.__contains__, steps):
            print(f"Measuring {group}", file=sys.stderr)
            prepare, measure = steps[group]
            for subject in (*ours, *peers) if prepare else ():
                prepare(subject)
            work = {each.name: partial(measure, each) for each in (*ours, *peers)}
            if group == "view":
                work |= {each.name: partial(floors.view, each) for each in bare}
            for (name, unit), found in _in_turns(work, 1 if group == "memory" else given.rounds):
                row = [alone.written(median(found[e]), unit) if e in found else "" for e in names]
                row += [f"{_lead(found[names[0]], found[e.name], unit):.1f}" for e in peers]
                if given.token:
                    row.append(f"{100 * _lead(found[names[0]], found[names[1]], unit) - 100:.0f} %")
                yield [name, *row]


def _ours(given: argparse.Namespace, folder: Path, receiver: int) -> Iterator[Startable]:
    yield subjects.filmroom(folder / "ours", receiver)
    if given.token:
        yield subjects.filmroom(folder / "closed", receiver, with_token=True)
    if given.shared:
        yield subjects.shared(folder / "shared", receiver)


def _peers(given: argparse.Namespace, folder: Path, receiver: int) -> Iterator[Startable]:
    if given.peer:
        url, title, port = given.peer
        yield nullcontext(Subject("Peer", url.rstrip("/"), title, int(port), folder))
    elif not given.no_peer:
        yield subjects.orthanc(folder / "peer", receiver, given.orthanc)


def _in_turns(
    work: dict[str, Callable[[], Figures]], rounds: int
) -> Iterable[tuple[tuple[str, str], dict[str, list[float]]]]:
    """Each row's values by subject.

    The subjects take turns at every row, so that they share a slow spell of the machine, and
    every other round goes backwards, so that none always runs in the wake of the same one.
    """
    found: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for number in range(rounds):
        order = list(work)[:: -1 if number % 2 else 1]
        for turn in zip_longest(*(work[subject]() for subject in order)):
            for subject, figure in zip(order, turn, strict=True):
                if figure:
                    name, unit, value = figure
                    found[name, unit][subject].append(value)
    return found.items()


def _lead(first: list[float], other: list[float], unit: str) -> float:
    """How many times better the first did than the other, in the median turn."""
    return median(a / b if unit == "/s" else b / a for a, b in zip(first, other, strict=True))


def show(rows: Iterator[list[str]]) -> None:
    for number, row in enumerate(rows):
        print(
            f"| {' | '.join(row)} |",
            *[f"\n{'|---' * len(row)}|"] * (not number),
            sep="",
            flush=True,
        )
    print()


def main() -> None:
    given = options()
    with tempfile.TemporaryDirectory(prefix="filmroom-bench-") as folder:
        if groups := [each for each in given.groups or COMPARED if each in COMPARED]:
            show(compare(given, groups, Path(folder)))
        for name in filter(given.groups.__contains__, alone.GROUPS):
            (Path(folder) / name).mkdir()
            show(alone.GROUPS[name](Path(folder) / name))


main()
