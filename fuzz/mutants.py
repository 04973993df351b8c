#!/usr/bin/env -S python3 -B
"""Mutation testing of srp-proto: makes one small change at a time, and looks for a test that fails.

    fuzz/mutants.py [--seconds S] [--longest S] [--only REGEX] [--skip REGEX] [--security]
                    [--setup] [--report]

It needs Linux, Python 3.11 and `cargo install cargo-mutants`, which lists the changes (mutants).
Each mutant is given the tests that call the changed function, until one fails or the next would
take the total past --seconds of processor time. Tests that take over --longest are not used. REGEX
is matched against a mutant's name, which starts with its file.

Results are kept in target/mutants, so a second run tries only new mutants, and gives survivors only
tests that they have not passed. Delete target/mutants/results.json after editing or removing a
test. The exit status is 1 if a mutant of security code survives and no `exclude_re` in
.cargo/mutants.toml explains it.
"""

import argparse
import json
import math
import os
import re
import resource
import signal
import subprocess
import sys
import tomllib
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, field
from pathlib import Path

from schemata import ROOT, TREE, WORK, Mutant, build, list_mutants

# The code that authenticates, checks freshness, decodes, audits delivery, or enforces a limit.
SECURITY = re.compile(
    r"proto/src/("
    r"clones/|gossip/|identity/(?!radio|tidy)|wire/|node/"
    r"|association\.rs|link/seal\.rs|multicast/(backlog|freshness|halves|mod|seen|share)\.rs"
    r"|slsp/(map|mod|own|repair)\.rs|(budget|codec|hash_chain|pacer|ticket)\.rs"
    r"|context\.rs.* Context::(adopt|announce|check_epsilon|ephemeral|learn|metric_to|random|ticket)\b"
    r"|metric\.rs.* Rules::(agree|augmented|code|metric_count)\b"
    r"|link/(handshake|mod|outbox|payers|proof|prospects|receive|session|window)\.rs"
    r"|srp/(backlog|checks|destination|mod|note_filter|relay|seen|sent|source)\.rs"
    r"|path/(audit|duty|failed_commits|lease|losses|origin|proof|return_traffic|route|transit)"
    r"\.rs)"
)
TARGETS = ["--package=srp-proto", "--package=srp-sim", "--lib", "--test=protocol"]
# The operator's commands test the authority and its files, but take long to build.
SETUP_TARGETS = ["--package=srp", "--test=setup", "--test=authority"]
MEMORY_LIMIT = 2 << 30
RESULTS = WORK / "results.json"


@dataclass(frozen=True)
class Test:
    program: Path
    name: str
    # With no mutant: the processor time that it takes, and the functions that it calls.
    seconds: float
    calls: frozenset[int]


@dataclass
class Result:
    viable: bool = True
    killer: str | None = None
    # Whether the killer ran out of time or memory, or crashed, rather than failed.
    aborted: bool = False
    passed: list[str] = field(default_factory=list)
    # The number of tests that call the function and were not tried. None before the first run.
    untried: int | None = None


def run_test(program: Path, name: str, limit: float, **variables: str) -> tuple[int, float]:
    """Returns the test's exit status, negative for a signal, and the processor time it took."""
    variables |= {
        "RUST_BACKTRACE": "0",
        "PROPTEST_MAX_SHRINK_ITERS": "0",
        "PROPTEST_DISABLE_FAILURE_PERSISTENCE": "1",
    }
    process = subprocess.Popen(
        [program, "--exact", name, "--test-threads=1"],
        cwd=TREE,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    # A limit on processor time, unlike a timeout, does not depend on the machine's load.
    resource.prlimit(process.pid, resource.RLIMIT_CPU, (math.ceil(limit),) * 2)
    resource.prlimit(process.pid, resource.RLIMIT_AS, (MEMORY_LIMIT,) * 2)
    resource.prlimit(process.pid, resource.RLIMIT_CORE, (0, 0))
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode, usage.ru_utime + usage.ru_stime


def survey(programs: dict[str, Path], longest: float) -> list[Test]:
    """Runs each test with no mutant. Leaves out those that take over `longest` seconds."""
    tests, log = [], WORK / "calls"
    for program in programs.values():
        listing = subprocess.check_output([program, "--list"], text=True)
        for name in re.findall(r"^(.*): test$", listing, re.MULTILINE):
            log.write_text("")
            status, seconds = run_test(program, name, longest, MUTANT="0", MUTANT_CALLS=str(log))
            if status == 0:
                calls = frozenset(map(int, log.read_text().split()))
                tests.append(Test(program, name, seconds, calls))
            elif status == -signal.SIGKILL:
                print(f"too slow to use: {name}")
            else:
                sys.exit(f"{name} fails with no mutant")
    print(f"{len(tests)} tests take {sum(test.seconds for test in tests):.0f} s", flush=True)
    return tests


class Hunt:
    """Tries tests against mutants, and learns which tests to try first."""

    def __init__(self, tests: list[Test], seconds: float) -> None:
        self.tests = tests
        self.seconds = seconds
        # For each function and each file, how many of its mutants each test has killed.
        self.kills: dict[int | str, Counter[str]] = defaultdict(Counter)

    def learn(self, mutant: Mutant, result: Result) -> None:
        if mutant.function and result.killer:
            self.kills[mutant.function.id][result.killer] += 1
            self.kills[mutant.file][result.killer] += 1

    def attack(self, mutant: Mutant, result: Result) -> None:
        assert mutant.function
        function, file = mutant.function.id, mutant.file
        times = {test: test.seconds for test in self.tests if function in test.calls}
        waiting = [test for test in times if test.name not in result.passed]
        left = self.seconds - sum(times[test] for test in times if test.name in result.passed)

        module = re.sub(r"^proto/src/|(/mod)?\.rs$", "", file).replace("/", "::")
        own = {test for test in waiting if test.name.startswith(f"{module}::tests::")}

        def cost(test: Test) -> float:
            kills = 10 * self.kills[function][test.name] + self.kills[file][test.name]
            return test.seconds / (1 + kills + 100 * (test in own))

        result.untried = len(waiting)
        for test in sorted(waiting, key=cost):
            # The file's own tests and the quickest are tried even when the time is spent.
            if test.seconds > max(left, 0.02) and test not in own:
                continue
            left -= test.seconds
            status, _ = run_test(test.program, test.name, 5 * test.seconds, MUTANT=str(mutant.id))
            if status != 0:
                result.killer, result.aborted, result.passed = test.name, status < 0, []
                self.learn(mutant, result)
                return
            result.passed.append(test.name)
            result.untried -= 1


def load() -> dict[int, Result]:
    stored = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    return defaultdict(Result, {int(key): Result(**result) for key, result in stored.items()})


def save(results: dict[int, Result]) -> None:
    draft = RESULTS.with_suffix(".new")
    draft.write_text(json.dumps({key: asdict(result) for key, result in results.items()}))
    draft.replace(RESULTS)


def outcome(mutant: Mutant, result: Result, explanations: list[str]) -> str:
    if not mutant.function:
        return "in a constant, not tried"
    if not result.viable:
        return "does not compile"
    if result.killer:
        return "killed by a limit or a crash" if result.aborted else "killed"
    if result.untried is None:
        return "not run yet"
    explained = any(re.search(pattern, mutant.name) for pattern in explanations)
    return "survived, explained" if explained else "survived"


def report(mutants: list[Mutant], results: dict[int, Result], explanations: list[str]) -> bool:
    """Prints the survivors and the counts. Returns whether security code is accounted for."""
    counts: Counter[tuple[str, bool]] = Counter()
    for mutant in mutants:
        result = results[mutant.id]
        fate = outcome(mutant, result, explanations)
        counts[fate, bool(SECURITY.match(mutant.name))] += 1
        if fate == "survived":
            print(f"{mutant.name} (passed {len(result.passed)}, untried {result.untried})")
    print(f"\n{'':30}{'security':>10}{'other':>10}")
    for fate in sorted({fate for fate, _ in counts}):
        print(f"{fate:30}{counts[fate, True]:10}{counts[fate, False]:10}")
    return counts["survived", True] == 0


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=2, help="for each mutant (default: 2)")
    parser.add_argument("--longest", type=int, default=2, help="seconds for a test (default: 2)")
    parser.add_argument("--only", default="", help="take only the mutants that match")
    parser.add_argument("--skip", default="^$", help="leave out the mutants that match")
    parser.add_argument("--security", action="store_true", help="take only security code")
    parser.add_argument("--setup", action="store_true", help="use the tests of srpctl as well")
    parser.add_argument("--report", action="store_true", help="run nothing, and print the results")
    return parser.parse_args()


def main() -> int:
    options = parse_options()
    config = tomllib.loads((ROOT / ".cargo/mutants.toml").read_text())
    everything, results = list_mutants(config["exclude_globs"]), load()
    chosen = [
        mutant
        for mutant in everything
        if re.search(options.only, mutant.name)
        and not re.search(options.skip, mutant.name)
        and (SECURITY.match(mutant.name) or not options.security)
    ]
    if not options.report:
        unviable = {key for key, result in results.items() if not result.viable}
        try:
            programs = build(everything, unviable, TARGETS + SETUP_TARGETS * options.setup)
        finally:
            results.update({key: Result(viable=False) for key in unviable})
            save(results)
        # The operator's commands come with the unit tests of the daemon, which need a kernel.
        programs.pop("srp", None)
        hunt = Hunt(survey(programs, options.longest), options.seconds)
        for mutant in everything:
            hunt.learn(mutant, results[mutant.id])
        for file in sorted({m.file for m in chosen}, key=lambda f: (not SECURITY.match(f), f)):
            for mutant in chosen:
                result = results[mutant.id]
                if mutant.file == file and mutant.function and result.viable and not result.killer:
                    hunt.attack(mutant, result)
            save(results)
            print(f"done: {file}", flush=True)
    return 0 if report(chosen, results, config.get("exclude_re", [])) else 1


if __name__ == "__main__":
    sys.exit(main())
