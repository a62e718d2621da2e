"""What the cuda back end's kernels ask of a GPU, as NVIDIA's assembler counts it. This needs no GPU."""

import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from unittest import mock

from benchmarks.measure import Effort, isolated
from benchmarks.results import Findings, Measure, rounded
from benchmarks.workloads import WORKLOADS, Workload
from ensemble.report.result import Table

if TYPE_CHECKING:
    from ensemble.solve.codegen.lowering import Lowered

ARCHITECTURE = 80
SPILL_NOTHING = ("standard", "siqs", "lorenz")
_DRAWS = 2**20  # which bears on the choice of method


class Usage(NamedTuple):
    registers: int
    spilled_bytes: int


class Kernel(NamedTuple):
    method: str
    steps: float  # the mean for a draw
    lowered: "Lowered"


def ptxas() -> str | None:
    """The assembler from the wheel nvidia-cuda-nvcc-cu12, or else from a CUDA toolkit."""
    nvidia = importlib.util.find_spec("nvidia")
    wheels = [str(Path(folder, "cuda_nvcc/bin")) for folder in (nvidia and nvidia.submodule_search_locations) or ()]
    return shutil.which("ptxas", path=os.pathsep.join([*wheels, *os.get_exec_path()]))


def assemble(ptx: str, architecture: int) -> Usage:
    """A call of anything outside the kernel is an error, since no library is linked."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [str(ptxas()), "--verbose", f"--gpu-name=sm_{architecture}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return Usage(*(int(re.findall(rf"(\d+) {what}", done.stderr)[0]) for what in ("registers", "bytes spill stores")))


def usage(lowered: "Lowered", architecture: int) -> Usage:
    import numpy as np

    from ensemble.solve.codegen.thread import Image, ThreadEmitter

    return assemble(Image.of(ThreadEmitter(lowered, np.dtype(float)).module(), architecture).ptx, architecture)


def kernel_for(workload: Workload, method: str) -> Kernel:
    """The one that a large study gets on a GPU, at the default accuracy."""
    import numpy as np

    from ensemble.solve.codegen.lowering import lower
    from ensemble.study.api import read_keys
    from ensemble.study.job import running

    time = {"end": workload.keys["time"]["end"], "method": method}
    study = read_keys(
        "ensemble", workload.model, {**workload.keys, "time": time, "outputs": workload.outputs, "n": _DRAWS}
    )
    with mock.patch.dict(os.environ, ENSEMBLE_SIMULATE_GPU="1"), running(study) as job:
        evaluator = job.evaluator(pilot := study.factors.pilot())
    drawn = tuple(name for name, value in evaluator.plan.inputs(pilot, np).items() if np.ndim(value))
    program = evaluator.stepping.program(evaluator.plan.program)
    lowered = lower(program, tuple(name for name in program.inputs if name in drawn), np.dtype(float))
    return Kernel(job.effort["method"], job.effort["steps"], lowered)


def operations_in_step(lowered: "Lowered") -> int:
    """Without the work that few steps need, and that which is done once for a draw."""
    from ensemble.model.graph.nodes import reachable
    from ensemble.solve.codegen.lowering import CARRY, STEP

    nodes = reachable(
        lowered.advance,
        lambda node: node.args[:1] + node.args[len(node.args) // 2 + 1 :] if node.op == "guard" else node.args,
    )
    return sum(bool(node.varies & (STEP | CARRY)) and node.op not in ("input", "guard", "item") for node in nodes)


def registers(effort: Effort) -> Findings:
    return isolated(_registers, ("lorenz",) if effort.quick else tuple(WORKLOADS))


def _registers(names: tuple[str, ...]) -> Findings:
    from ensemble.solve.methods import NAMES

    findings, rows = Findings(), []
    if not ptxas():
        return Findings(skipped=["it needs ptxas: pip install nvidia-cuda-nvcc-cu12"])
    for name in names:
        chosen = kernel_for(WORKLOADS[name], "auto")
        for method in NAMES:
            kernel = chosen if method == chosen.method else kernel_for(WORKLOADS[name], method)
            used, operations = usage(kernel.lowered, ARCHITECTURE), operations_in_step(kernel.lowered)
            title = f"{method} (auto)" if kernel is chosen else method
            rows.append((name, title, *used, rounded(kernel.steps), int(rounded(operations * kernel.steps))))
            if kernel is chosen and name in SPILL_NOTHING:
                findings.measures.append(Measure(f"Spilled on {name}", used.spilled_bytes, "bytes", at_most=0))
    columns = ["Workload", "Method", "Registers", "Bytes spilled", "Steps", "Operations for a draw"]
    findings.tables.append(Table(f"The cuda kernels in float64, assembled for sm_{ARCHITECTURE}.", columns, rows))
    findings.data["kernels"] = [dict(zip(columns, row, strict=True)) for row in rows]
    return findings
