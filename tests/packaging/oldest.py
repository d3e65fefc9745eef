"""Run the tests on the lowest version that pyproject.toml allows of each required package."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
VENV = ROOT / "build" / "oldest"


def main():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    pins, python = [one.replace(">=", "==") for one in required], VENV / "bin" / "python"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(VENV / "kernels")}
    for command in (
        [sys.executable, "-m", "venv", VENV],
        [python, "-m", "pip", "install", "--quiet", "--editable", ".[test]", *pins],
        [python, "-m", "pytest", "-n", "2", "--dist", "worksteal", *sys.argv[1:]],
    ):
        subprocess.run(command, check=True, cwd=ROOT, env=environment)


if __name__ == "__main__":
    main()
