"""Makes the folders in stored/. Run it there, with release 0.1.0 (commit fda65db) installed, and never a later one."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

KILLED = {"ensemble": ["task=ensemble", "n=100000"], "sobol": ["task=sobol", "n=32768", "sobol.engine=streaming"]}
KILLED_AT_SECOND_CHUNK = """
import os, sys
from ensemble.study import checkpoint, command
save = checkpoint.Checkpoint.save
def save_and_die(self, done, tally, now=False):
    save(self, done, tally, now=True)
    if done == 2:
        os.kill(os.getpid(), 9)
checkpoint.Checkpoint.save = save_and_die
command.main(sys.argv[1:])
"""


def ensemble(*words):
    subprocess.run([sys.executable, "-m", "ensemble", "outbreak.yaml", *words], check=True)


if __name__ == "__main__":
    ensemble("task=fit", "n=512", "out=fit")
    ensemble("-m", "task=r0", "params.beta=0.5,0.7", "out=multirun")
    Path("multirun/multirun.yaml").write_text("hydra: {}\n")  # Hydra's own notes, full of this machine's paths
    for name, words in KILLED.items():
        subprocess.run([sys.executable, "-c", KILLED_AT_SECOND_CHUNK, "outbreak.yaml", *words, f"out=killed_{name}"])
        ensemble(*words, "out=unbroken")
        Path(f"unbroken_{name}.json").write_text(json.dumps(json.loads(Path("unbroken/summary.json").read_text())))
        shutil.rmtree("unbroken")
    with tempfile.TemporaryDirectory() as empty:
        subprocess.run([sys.executable, Path(__file__).with_name("script.py").absolute()], cwd=empty, check=True)
        shutil.copy(Path(empty, "names.txt"), ".")
