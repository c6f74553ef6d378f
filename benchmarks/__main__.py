"""Measure Filmroom beside another archive, on loopback, and print a Markdown table."""

import argparse
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

from app.config import is_loopback
from benchmarks import alone, subjects, workloads
from benchmarks.subjects import Subject
from benchmarks.workloads import Figures
from tests.rig import tools

COMPARED = ("store", "view", "move", "search", "memory")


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
    given = parser.parse_args()
    if unknown := set(given.groups) - {*COMPARED, *alone.GROUPS}:
        parser.error(f"there is no group {unknown.pop()}")
    if given.peer and not is_loopback(urlsplit(given.peer[0]).hostname or ""):
        parser.error("the peer has to be on loopback")
    return given


def compare(given: argparse.Namespace, groups: Sequence[str], folder: Path) -> Iterator[list[str]]:
    receiver = given.receiver or tools.free_port()
    with ExitStack() as stack:
        ours = [stack.enter_context(subjects.filmroom(folder / "ours", receiver))]
        if given.token:
            ours.append(
                stack.enter_context(subjects.filmroom(folder / "closed", receiver, with_token=True))
            )
        if given.shared:
            ours.append(stack.enter_context(subjects.shared(folder / "shared", receiver)))
        if given.peer:
            peers = [
                Subject(
                    "Peer", given.peer[0].rstrip("/"), given.peer[1], int(given.peer[2]), folder
                )
            ]
        else:
            peers = (
                []
                if given.no_peer
                else [
                    stack.enter_context(subjects.orthanc(folder / "peer", receiver, given.orthanc))
                ]
            )
        everyone = ours + peers
        yield ["Workload", *(each.name for each in everyone), *["Ratio"] * len(peers)]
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
        for group, (prepare, measure) in (
            (name, each) for name, each in steps.items() if name in groups
        ):
            print(f"Measuring {group}", file=sys.stderr)
            found: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(
                lambda: defaultdict(list)
            )
            for subject in everyone if prepare else ():
                prepare(subject)
            # In turns, so that a slow spell of the machine is shared.
            for subject in everyone * (1 if group == "memory" else given.rounds):
                for name, unit, value in measure(subject):
                    found[name, unit][subject.name].append(value)
            for (name, unit), values in found.items():
                medians = [median(each) for each in values.values()]
                ratio = (medians[-1] / medians[0]) ** (-1 if unit == "/s" else 1)
                yield [
                    name,
                    *(alone.written(each, unit) for each in medians),
                    *[f"{ratio:.1f}"] * len(peers),
                ]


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
