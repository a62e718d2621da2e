"""The benchmark's command line."""

import argparse
import functools
import os
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from benchmarks import kernel, own_model, policies, precision, registers, release, scale, sensitivity, study
from benchmarks.machine import describe_machine
from benchmarks.measure import Effort, isolated
from benchmarks.peers import CONTENDERS
from benchmarks.results import Findings, Record, describe
from benchmarks.workloads import LOCKDOWN, STIFF, WORKLOADS, Workload
from ensemble.errors import InputError, unknown

Item = Callable[[Effort], Findings]


def sections(peers: kernel.Peers) -> dict[str, dict[str, Item]]:
    def races(measure: Callable[..., Findings], workloads: Mapping[str, Workload]) -> dict[str, Item]:
        return {name: functools.partial(measure, name, workload, peers) for name, workload in workloads.items()}

    def named(items: Iterable[Item]) -> dict[str, Item]:
        return {item.__name__: item for item in items}

    return {
        "kernel": races(kernel.measure, WORKLOADS),
        "stiff": races(kernel.measure, STIFF),
        "release": named(release.ITEMS),
        "policies": races(kernel.measure, {"lockdown": LOCKDOWN}) | named(policies.ITEMS),
        "precision": {"work_precision": functools.partial(precision.work_precision, peers)},
        "avx2": races(kernel.measure_with_avx2, {f"{name}_avx2": workload for name, workload in WORKLOADS.items()}),
        "study": named(study.ITEMS),
        "sampling": named([sensitivity.sensitivity]),
        "gpu": named([registers.registers]),
        "scale": named(scale.ITEMS),
    }


def parser() -> argparse.ArgumentParser:
    lists: dict[str, Iterable[str]] = {**sections(()), "contenders": CONTENDERS}
    made = argparse.ArgumentParser(
        "python -m benchmarks",
        description="Measure speed and memory, beside other tools. The method is in docs/benchmarks.md.",
        epilog="\n".join(f"{title}:\n  {' '.join(names)}" for title, names in lists.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    made.add_argument("names", nargs="*", metavar="NAME", help="sections or single items (default: all but scale)")
    made.add_argument("--peers", metavar="A,B", help="the contenders (default: all)")
    made.add_argument("--out", type=Path, default=Path("outputs/bench"), help="the folder (default: %(default)s)")
    made.add_argument("--repeats", type=int, metavar="N", help="timings to take the best of (default: 3)")
    made.add_argument("--quick", action="store_true", help="tiny sizes, only to see that everything runs")
    own = made.add_argument_group("your own model")
    own.add_argument("--model", help="a built-in name, or a YAML, SBML or Python file")
    own.add_argument("--end", type=float, help="the last time (default: the model's)")
    own.add_argument("--dt", type=float, help="the step (default: the model's, or auto)")
    own.add_argument("--peak", metavar="STATE", help="the state whose maximum is the first output")
    own.add_argument("--final", metavar="STATE", help="the state whose last value is the second")
    return made


def chosen_items(options: argparse.Namespace) -> dict[str, Item]:
    peers = None if options.peers is None else [name for name in options.peers.split(",") if name]
    for name in peers or ():
        if name not in CONTENDERS:
            raise unknown("--peers", "contender", name, CONTENDERS)
    if options.repeats is not None and options.repeats < 1:
        raise InputError(f"--repeats: must be 1 or more, not {options.repeats}.")
    groups = sections(peers)
    usual = [] if options.model else [name for name in groups if name != "scale"]
    groups |= {name: {name: item} for section in groups.values() for name, item in section.items()}
    items: dict[str, Item] = {}
    own = options.end, options.dt, options.peak, options.final
    if options.model:
        items["model"] = functools.partial(
            own_model.measure, isolated(own_model.read_workload, options.model, *own), peers
        )
    elif any(value is not None for value in own):
        raise InputError("--end, --dt, --peak and --final describe your own model. Add --model FILE.")
    for name in options.names or usual:
        if name not in groups:
            raise unknown("NAME", "section or item", name, groups)
        items |= groups[name]
    return items


def main(arguments: Sequence[str] | None = None) -> int:
    """0 if everything ran, whether or not it met its target; 1 if something failed; 2 for bad input."""
    options = parser().parse_intermixed_args(arguments)
    try:
        items = chosen_items(options)
        options.out.mkdir(parents=True, exist_ok=True)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    effort = Effort(options.quick, options.repeats or (1 if options.quick else 3))
    record = Record(options.out, isolated(describe_machine), options.quick)
    print(record.heading, flush=True)
    for name, item in items.items():
        started = time.perf_counter()
        try:
            findings = item(effort)
        except Exception as error:  # one item's fault must not lose the rest
            findings = Findings(failed=[describe(error)])
        findings.data["seconds"] = time.perf_counter() - started
        print(findings.markdown(name), flush=True)
        record.add(name, findings)
    for section, members in sections(None).items():
        if table := kernel.overview({name: record.items[name] for name in members if name in record.items}):
            record.add(section, Findings(tables=[table]))
            print(record.items[section].markdown(section))
    failed = [name for name, findings in record.items.items() if findings.failed]
    print(f"The results are in {options.out}." + (f" These failed: {', '.join(failed)}." if failed else ""))
    return int(bool(failed))


if __name__ == "__main__":
    os.environ["ENSEMBLE_CACHE"] = "off"  # or an earlier run would hide the time to compile
    sys.exit(main())
