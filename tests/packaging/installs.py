"""Install skot as users do, and run the quickstart outside the checkout. Only committed files count."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# Root may write anywhere, unless it gives that right up.
OBEYING_MODES = (
    ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.getuid() == 0 else []
)


def run(*command, **options):
    environment = {
        name: value for name, value in os.environ.items() if not re.match("PYTHON|NUMBA|XDG", name)
    }
    environment |= options.pop("env", {})
    return subprocess.run(
        command, check=True, env=environment, stdout=subprocess.PIPE, text=True, **options
    ).stdout


def quickstart(python, folder, **options):
    folder.mkdir()
    shutil.copy(ROOT / "examples" / "quickstart.py", folder)
    output = run(*OBEYING_MODES, python, "quickstart.py", cwd=folder, **options)
    before, after = map(float, re.findall(r"([\d.]+)%", output))
    assert after > before + 25, output
    assert (folder / "quickstart.png").exists()
    print(f"{folder.name}: {before} % before, {after} % after", flush=True)


def check(name, python, requirement, scratch):
    run(python, "-m", "pip", "install", "--quiet", requirement)
    package = Path(run(python, "-c", "import skot; print(skot.__file__)", cwd=scratch).strip()).parent
    assert package.is_relative_to(scratch)
    assert (package / "py.typed").exists()
    run("chmod", "-R", "a-w", package.parent)
    try:
        homeless = {"HOME": str(package), "MPLCONFIGDIR": str(scratch / f"{name}-read-only")}
        quickstart(python, scratch / f"{name}-read-only", env=homeless)
        assert not list(package.rglob("*.nbc"))
    finally:
        run("chmod", "-R", "u+w", package.parent)
    quickstart(python, scratch / name)
    assert list(package.rglob("*.nbc"))
    run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "skot")
    shutil.rmtree(package, ignore_errors=True)


def check_upgrade(python, scratch):
    """pip leaves the old machine code in place, and here only a callee's file changes."""
    code = "import skot; print(skot.geometry.PointCloud([0], [3], 'cityblock').nearest(1).costs[0])"
    costs = scratch / "source" / "skot" / "backends" / "compiled" / "costs.py"
    original = costs.read_text()
    for factor in (1, 2):
        costs.write_text(original.replace("+= abs(coordinate", f"+= {factor} * abs(coordinate"))
        run(
            python,
            "-m",
            "pip",
            "install",
            "--quiet",
            "--upgrade",
            "--force-reinstall",
            "--no-deps",
            scratch / "source",
        )
        assert float(run(python, "-c", code, cwd=scratch)) == 3 * factor


def main():
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder).resolve()
        python = scratch / "venv" / "bin" / "python"
        run(sys.executable, "-m", "venv", scratch / "venv")
        run("git", "clone", "--quiet", ROOT, scratch / "source")
        run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", scratch, scratch / "source")
        check("wheel", python, f"{next(scratch.glob('skot-*.whl'))}[plot]", scratch)
        check("git", python, f"git+{ROOT.as_uri()}", scratch)
        check_upgrade(python, scratch)


if __name__ == "__main__":
    main()
