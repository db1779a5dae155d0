"""Runs http-cache-tests against a stand-alone edge, and fails on any result that is not the known one.

`make conformance` installs the suite and starts this. docs/conformance.md explains the counting.
"""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

KNOWN_FAILURES = Path(__file__).with_name("known-failures.toml")
KINDS = ("required", "optimal")
PUBLISHED = ("squid", "apache", "trafficserver", "varnish", "nginx")
# The namespace is new, so no port is taken.
ORIGIN_PORT, EDGE_PORT = 8000, 8080
START_SECONDS, RUN_SECONDS = 60, 600

# Both by test id. A result is True, or the kind of failure and a message.
Tests = dict[str, dict[str, Any]]
Results = dict[str, Any]


def read_tests(suite: Path) -> Tests:
    script = "import all from './tests/index.mjs'; console.log(JSON.stringify(all.flatMap(s => s.tests)))"
    listed = subprocess.check_output(["node", "--input-type=module", "--eval", script], cwd=suite)
    return {test["id"]: test for test in json.loads(listed)}


def counted(tests: Tests, kind: str) -> list[str]:
    return [
        name
        for name, test in tests.items()
        if test.get("kind", "required") == kind and not test.get("browser_only")
    ]


def why_failed(tests: Tests, results: Results, name: str) -> str | None:
    for needed in tests[name].get("depends_on", ()):
        if why_failed(tests, results, needed):
            return f"depends on {needed}"
    result = results.get(name, ["not run"])
    return None if result is True else ": ".join(result)


def score(tests: Tests, results: Results) -> str:
    parts = []
    for kind in KINDS:
        names = counted(tests, kind)
        passed = sum(why_failed(tests, results, name) is None for name in names)
        parts.append(f"{passed:3}/{len(names)} {kind}")
    return "  ".join(parts)


def surprises(tests: Tests, results: Results, known: set[str]) -> list[str]:
    names = [name for kind in KINDS for name in counted(tests, kind)]
    failed = {name: why for name in names if (why := why_failed(tests, results, name))}
    return [f"{name} fails: {why}" for name, why in failed.items() if name not in known] + [
        f"{name} does not fail: take it out of {KNOWN_FAILURES.name} and docs/conformance.md"
        for name in sorted(known - failed.keys())
    ]


@contextlib.contextmanager
def serving(command: list[str], port: int, folder: Path, env: dict[str, str]) -> Iterator[None]:
    process = subprocess.Popen(command, cwd=folder, env=env, stdout=sys.stderr)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not _is_listening(port):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"conformance: `{' '.join(command)}` did not start")
            time.sleep(0.05)
        yield
    finally:
        process.kill()
        process.wait()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run_suite(suite: Path) -> Results:
    # The suite's server binds every interface, and hands out files.
    if [name for _, name in socket.if_nameindex() if _is_up(name)]:
        sys.exit("conformance: this needs a new network namespace; use `make conformance`")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    env = os.environ | {
        "npm_config_protocol": "http",
        "npm_config_port": str(ORIGIN_PORT),
        "npm_config_pidfile": os.devnull,
        "npm_config_base": f"http://127.0.0.1:{EDGE_PORT}",
        "npm_config_id": "",
        "npm_package_config_id": "",
    }
    edge = [str(Path(sys.executable).with_name("edgeward")), "edge"]
    edge += ["--origin", f"http://127.0.0.1:{ORIGIN_PORT}", "--listen", f"127.0.0.1:{EDGE_PORT}"]
    with (
        serving(["node", "server/server.mjs"], ORIGIN_PORT, suite, env),
        serving(edge, EDGE_PORT, suite, env),
    ):
        client = ["node", "--no-warnings", "cli.mjs"]
        results: Results = json.loads(
            subprocess.check_output(client, cwd=suite, env=env, timeout=RUN_SECONDS)
        )
    return results


def _is_up(interface: str) -> bool:
    return bool(subprocess.check_output(["ip", "link", "show", "dev", interface, "up"]).strip())


def main(suite: Path, report: Path) -> int:
    tests, results = read_tests(suite), run_suite(suite)
    report.write_text(json.dumps(results, indent=2))
    print(f"{'edgeward':14}{score(tests, results)}")
    for name in PUBLISHED:
        print(f"{name:14}{score(tests, json.loads((suite / 'results' / f'{name}.json').read_text()))}")
    found = surprises(tests, results, set(tomllib.loads(KNOWN_FAILURES.read_text())))
    print("\n".join(found) or "Only the known failures fail.")
    print(f"Every result is in {report}")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve(), Path(sys.argv[2])))
