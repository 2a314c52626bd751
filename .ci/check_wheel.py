"""Build the wheel, install it outside the checkout, and run the demo and its dashboard from it."""

import json
import re
import subprocess
import sys
import tempfile
import urllib.request
import venv
import zipfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
PACKAGES = {"qkdpost", "qkdpost_simulators", "qkdpost_services"}


def check(holds: object, what: str) -> None:
    if not holds:
        sys.exit(f"wheel check failed: {what}")


def build(folder: Path) -> Path:
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir"]
    subprocess.run([*pip, folder, CHECKOUT], check=True)
    [wheel] = folder.glob("*.whl")
    names = set(zipfile.ZipFile(wheel).namelist())
    top = {name.split("/")[0] for name in names if ".dist-info/" not in name}
    check(top == PACKAGES, f"it installs {sorted(top)}")
    shipped = {f"{package}/py.typed" for package in PACKAGES} | {"qkdpost_services/qkdpost.service"}
    check(shipped <= names, f"it lacks {sorted(shipped - names)}")
    return wheel


def run_demo(qkdpost: Path, folder: Path) -> None:
    command = [qkdpost, "demo", "--json", "--http", "127.0.0.1:0"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, cwd=folder, text=True, **pipes) as demo:
        try:
            url = next(line.split()[1] for line in demo.stderr if line.startswith("Dashboard:"))
            check(json.loads(demo.stdout.readline())["length_bits"] > 0, "the demo gave no key")
            fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
            page = fetch(url, timeout=30).read().decode()
            assets = re.findall(r'(?:src|href)="([^"]+\.(?:js|css))"', page)
            check(assets, "the dashboard names no script or style")
            for path in *assets, "metrics", "healthz", "alerts.yml":
                check(fetch(f"{url.rstrip('/')}/{path}", timeout=30).read(), f"{path} is empty")
        finally:
            demo.terminate()
            demo.communicate()
    check(demo.returncode == 0, f"the demo exited with {demo.returncode}")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        wheel, scripts = build(folder), folder / "venv" / "bin"
        venv.create(folder / "venv", with_pip=True)
        subprocess.run([scripts / "pip", "install", "--quiet", "--no-compile", wheel], check=True)
        run_demo(scripts / "qkdpost", folder)
        subprocess.run([scripts / "qkdpost", "init"], cwd=folder, check=True)
        plot = [scripts / "qkdpost", "sweep", "distance", "--plot", "rate.png"]
        refusal = subprocess.run(plot, cwd=folder, capture_output=True, text=True).stderr
        check("[plot]" in refusal, f"without the plot extra, it says: {refusal}")
        subprocess.run([scripts / "python", "-c", "from qkdpost_services import *"], check=True)
        pair = [scripts / "qkdpost", "pair", "--out", "link"]
        refusal = subprocess.run(pair, cwd=folder, capture_output=True, text=True).stderr
        check("[keys]" in refusal, f"without the keys extra, it says: {refusal}")
    print("The wheel works.")


if __name__ == "__main__":
    main()
