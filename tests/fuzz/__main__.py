"""Fuzzes the parsers with libFuzzer, in a copy of the edge that clang has compiled with AddressSanitizer."""

import argparse
import importlib
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import atheris

TARGETS = ("heads", "http2", "dns_queries")
ROOT = Path(__file__).parents[2]
HOME = ROOT / ".tools/fuzz"
INSIDE = "EDGEWARD_FUZZ_TARGET"


def fuzz(name, seconds):
    logging.disable(logging.WARNING)
    with atheris.instrument_imports(include=["dns_shim", "edge"]):
        target = importlib.import_module(f"tests.fuzz.{name}")
    (corpus := ROOT / "corpus" / name).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.SEEDS):
        (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup(
        [
            name,
            str(corpus),
            f"-max_total_time={seconds}",
            "-max_len=6000",
            "-verbosity=0",
            "-print_final_stats=1",
        ],
        target.check,
    )
    atheris.Fuzz()


def build():
    if not shutil.which("clang"):
        sys.exit("make fuzz needs clang. On Debian and Ubuntu: sudo apt-get install clang")
    shutil.rmtree(HOME, ignore_errors=True)
    shutil.copytree(
        ROOT, HOME, ignore=shutil.ignore_patterns(".*", "build", "*.so", "*.stamp", "__pycache__")
    )
    flags = "-fsanitize=address,fuzzer-no-link -O1 -g1"
    variables = {"CC": "clang", "LDSHARED": "clang -shared", "CFLAGS": flags}
    subprocess.run(
        [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"],
        cwd=HOME,
        env=os.environ | variables,
        check=True,
    )
    if not (HOME / "edge/compiled.stamp").exists():
        sys.exit("the copy with the sanitizer could not be compiled")


parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)}; default: all")
parser.add_argument("--minutes", type=float, default=10, help="for each")
parser.add_argument("--no-build", action="store_true", help="use the copy that the last run compiled")
options = parser.parse_args()
if unknown := set(options.targets) - set(TARGETS):
    parser.error(f"there is no such target: {', '.join(unknown)}")
if INSIDE in os.environ:
    fuzz(os.environ[INSIDE], int(options.minutes * 60))
if not options.no_build:
    build()
sanitizing = {
    "LD_PRELOAD": f"{atheris.path()}/asan_with_fuzzer.so",
    "ASAN_OPTIONS": "detect_leaks=0",
    # Python's own allocator would hide overruns from the sanitizer.
    "PYTHONMALLOC": "malloc",
}
for name in options.targets or TARGETS:
    print(f"Fuzzing {name} for {options.minutes:g} minutes", flush=True)
    if subprocess.run(
        [sys.executable, *sys.orig_argv[1:]], cwd=HOME, env=os.environ | sanitizing | {INSIDE: name}
    ).returncode:
        sys.exit(f"{name} failed; the input is in {HOME}")
