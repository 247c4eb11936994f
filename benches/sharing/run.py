#!/usr/bin/env python3
"""Counts the shared cache lines written, and the system calls made, for a spawn, a park and a wake.

It needs x86-64 Linux and strace, but only one CPU, however many carriers it is asked about.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
OUT = Path(os.environ.get("CARGO_TARGET_DIR", HERE.parent.parent / "target")) / "sharing"
CARRIERS = [2, 16, 64]
WORK = {
    "spawn-busy": "spawn and join, on every carrier",
    "spawn-crowd": "one task spawns a crowd, for the others to steal",
    "spawn-thread": "spawn and join from a plain thread, all carriers idle",
    "wake-busy": "wake and park, on every carrier",
    "wake-idle": "wake and park, the other carriers idle",
    "wake-thread": "wake and park between a task and a plain thread",
}


def build():
    OUT.mkdir(parents=True, exist_ok=True)
    subprocess.run(["cc", "-O2", "-fPIC", "-c", HERE / "hooks.c", "-o", OUT / "hooks.o"], check=True)
    flags = ["-Cpasses=function(tsan)", "-Cllvm-args=-force-attribute=sanitize_thread", "-Cllvm-args=-tsan-instrument-func-entry-exit=0"]
    flags += ["-Ccodegen-units=1", f"-Clink-arg={OUT / 'hooks.o'}"]
    cargo = ["cargo", "build", "--release", "--bench", "sharing", "--no-default-features", "--message-format=json-render-diagnostics"]
    # With a target, the flags spare the build scripts.
    cargo += ["--quiet", "--target", "x86_64-unknown-linux-gnu", "--target-dir", OUT]
    built = subprocess.check_output(cargo, cwd=HERE, env=os.environ | {"CARGO_ENCODED_RUSTFLAGS": "\x1f".join(flags)})
    return next(filter(None, (json.loads(line).get("executable") for line in built.splitlines())))


def measure(program, work, carriers):
    """For each operation: the lines written inside the call, those written in the rest, and the system calls."""
    trace, cpu = OUT / "trace", str(min(os.sched_getaffinity(0)))
    strace = ["strace", "--follow-forks", "--seccomp-bpf", "--trace=!gettid,sched_yield", "--output", trace]
    command = ["taskset", "--cpu-list", cpu, program, work]
    # The counting slows each turn so much that its task would be taken for one that computes.
    settings = os.environ | {"FIBRELOOM_CARRIERS": str(carriers), "FIBRELOOM_PREEMPTION": "off"}
    operations, call, rest, _ = map(int, subprocess.check_output([*command, "lines"], env=settings, timeout=300).split())
    *_, monitor = map(int, subprocess.check_output([*strace, *command, "calls"], env=settings, timeout=300).split())
    callers = re.findall(r"^(\d+) +\w+\(", trace.read_text().split("getppid(")[1], re.MULTILINE)
    return call / operations, rest / operations, sum(int(thread) != monitor for thread in callers) / operations


def main():
    program = build()
    print("Each cell: lines written in the call + lines written in the rest; system calls\n")
    print("| |", " | ".join(f"{count} carriers" for count in CARRIERS), "|\n|---" + "|---" * len(CARRIERS) + "|")
    for work in sys.argv[1:] or WORK:
        cells = ("{:.1f} + {:.1f}; {:.2f}".format(*measure(program, work, count)) for count in CARRIERS)
        print("|", WORK[work], "|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
