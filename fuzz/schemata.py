"""Compiles all of cargo-mutants' mutants of srp-proto into one set of test programs.

Each function's body becomes a `match` with one arm for each of its mutants, and an environment
variable chooses the arm at run time. The technique is known as mutant schemata. It needs one build,
where cargo-mutants needs one for each mutant. `mutants.py` is the program that uses this module.
"""

import hashlib
import json
import re
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
WORK = ROOT / "target/mutants"
TREE = WORK / "tree"

# Appended to the crate's root. With no mutant chosen, it logs each function's first call.
SWITCH = """
mod mutant {
    use std::io::Write;
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    static CHOSEN: LazyLock<u64> =
        LazyLock::new(|| std::env::var("MUTANT").unwrap().parse().unwrap());

    #[inline]
    pub(crate) fn chosen(called: &AtomicBool, function: u64) -> u64 {
        if !called.load(Relaxed) {
            first_call(called, function);
        }
        *CHOSEN
    }

    #[cold]
    fn first_call(called: &AtomicBool, function: u64) {
        called.store(true, Relaxed);
        if let Ok(path) = std::env::var("MUTANT_CALLS") {
            let mut log = std::fs::File::options().append(true).open(path).unwrap();
            log.write_all(format!("{function}\\n").as_bytes()).unwrap();
        }
    }
}
"""
SIGNATURE = re.compile(r"(?ms)^ *(pub(\([^)]*\))? )?(?P<const>const )?fn .*?\{$")


@dataclass(frozen=True)
class Function:
    """A function with mutants. Its body is `start:end` of its file's text, without the braces."""

    id: int
    start: int
    end: int
    returns_iterator: bool


@dataclass(frozen=True)
class Mutant:
    """One change. Its id lasts until the function is edited."""

    id: int
    name: str
    file: str
    # None in a constant or a `const fn`, where nothing can be chosen at run time.
    function: Function | None
    body: str


def digest(*parts: str) -> int:
    return int.from_bytes(hashlib.sha256("\0".join(parts).encode()).digest()[:6])


def offsets(text: str, span: dict[str, dict[str, int]]) -> tuple[int, int]:
    lines = text.split("\n")
    start, end = (
        sum(len(line) + 1 for line in lines[: point["line"] - 1]) + point["column"] - 1
        for point in (span["start"], span["end"])
    )
    return start, end


def parse_mutant(listed: dict[str, Any]) -> Mutant:
    name, file = listed["name"], listed["file"]
    constant = Mutant(digest(name), name, file, None, "")
    if not listed["function"]:
        return constant
    text = (ROOT / file).read_text()
    first, last = offsets(text, listed["function"]["span"])
    signature = SIGNATURE.search(text, text.rfind("\n", 0, first) + 1)
    start, end = offsets(text, listed["span"])
    if not signature or signature["const"] or start < signature.end():
        return constant
    if listed["genre"] == "StructField" and text[end] == ",":
        end += 1
    title = listed["function"]["function_name"]
    iterator = listed["function"]["return_type"].startswith("-> impl Iterator")
    function = Function(digest(file, title, signature[0]), signature.end(), last - 1, iterator)
    body = text[function.start : start] + listed["replacement"] + text[end : function.end]
    original = text[function.start : function.end]
    return Mutant(digest(file, title, original, body), name, file, function, body)


def list_mutants(excluded_globs: list[str]) -> list[Mutant]:
    command = ["cargo", "mutants", "--no-config", "--package=srp-proto", "--list", "--json"]
    command += [f"--exclude={glob}" for glob in excluded_globs]
    mutants = map(parse_mutant, json.loads(subprocess.check_output(command, cwd=ROOT)))
    return list({mutant.id: mutant for mutant in mutants}.values())


def arm(pattern: str, function: Function, body: str) -> str:
    if function.returns_iterator:
        # The arms must all have one type.
        return f"{pattern} => Vec::from_iter({{{body}}}).into_iter(),\n"
    return f"{pattern} => {{{body}}}\n"


def weave(text: str, mutants: list[Mutant]) -> tuple[str, dict[int, int]]:
    """Returns the file with its mutants in it, and the mutant that each line number belongs to."""
    functions: dict[Function, list[Mutant]] = defaultdict(list)
    for mutant in mutants:
        if mutant.function:
            functions[mutant.function].append(mutant)
    woven, copied = "", 0
    owners: dict[int, int] = {}
    for function in sorted(functions, key=lambda function: function.start):
        if function.start < copied:
            sys.exit(f"cannot mutate a nested function: {functions[function][0].name}")
        woven += text[copied : function.start]
        woven += "static CALLED: std::sync::atomic::AtomicBool = "
        woven += "std::sync::atomic::AtomicBool::new(false);\n"
        woven += f"match crate::mutant::chosen(&CALLED, {function.id}) {{\n"
        # The original comes first, so that a type error is reported in the mutant that causes it.
        ids = " | ".join(str(mutant.id) for mutant in functions[function])
        original = text[function.start : function.end]
        woven += arm(f"mutant_id if !matches!(mutant_id, {ids})", function, original)
        for mutant in functions[function]:
            code, line = arm(str(mutant.id), function, mutant.body), woven.count("\n") + 1
            owners |= dict.fromkeys(range(line, line + code.count("\n")), mutant.id)
            woven += code
        woven += "_ => unreachable!()}"
        copied = function.end
    return woven + text[copied:], owners


def write_tree(mutants: list[Mutant]) -> dict[str, dict[int, int]]:
    """Copies the checkout to TREE with the mutants in it. Returns `weave`'s map for each file."""
    command = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
    for copy in TREE.rglob("*.rs"):
        if not (ROOT / copy.relative_to(TREE)).exists():
            copy.unlink()
    owners = {}
    for file in subprocess.check_output(command, cwd=ROOT, text=True).splitlines():
        if not (ROOT / file).is_file():
            continue
        content = (ROOT / file).read_bytes()
        if own := [mutant for mutant in mutants if mutant.file == file]:
            woven, owners[file] = weave(content.decode(), own)
            content = woven.encode()
        if file == "proto/src/lib.rs":
            content = b"#![allow(warnings)]\n" + content + SWITCH.encode()
        copy = TREE / file
        # Cargo rebuilds whatever is written, changed or not.
        if not copy.exists() or copy.read_bytes() != content:
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content)
    return owners


def blame(error: dict[str, Any], owners: dict[str, dict[int, int]]) -> int | None:
    """The mutant that a compiler error points at."""
    for span in sorted(error["spans"], key=lambda span: not span["is_primary"]):
        while span:
            if mutant := owners.get(span["file_name"], {}).get(span["line_start"]):
                return mutant
            span = span["expansion"] and span["expansion"]["span"]
    return None


def build(mutants: list[Mutant], unviable: set[int], targets: list[str]) -> dict[str, Path]:
    """Builds the tests that cargo's options `targets` select, and returns the programs by name.

    Mutants that do not compile are left out, and added to `unviable`.
    """
    options = ["--message-format=json", "--quiet", f"--target-dir={WORK / 'build'}"]
    options += [f"--config=profile.dev.package.{name}.debug=false" for name in ("srp-proto", "srp")]
    steps = [["check", "--package=srp-proto"], ["test", "--no-run", *targets]]
    while True:
        owners = write_tree([mutant for mutant in mutants if mutant.id not in unviable])
        command = ["cargo", *steps[0], *options]
        cargo = subprocess.run(command, cwd=TREE, capture_output=True, text=True, check=False)
        events = [json.loads(line) for line in cargo.stdout.splitlines()]
        if cargo.returncode == 0:
            steps.pop(0)
            if steps:
                continue
            tests = (event for event in events if event.get("profile", {}).get("test"))
            return {test["target"]["name"]: Path(test["executable"]) for test in tests}
        messages = (event["message"] for event in events if "message" in event)
        errors = [message for message in messages if message["level"] == "error"]
        blamed = {mutant for error in errors if (mutant := blame(error, owners))}
        if not blamed:
            sys.exit("".join(error["rendered"] for error in errors) + cargo.stderr)
        print(f"{len(blamed)} mutants do not compile", flush=True)
        unviable |= blamed
