"""Turns the runs of the comparison into tables and a chart."""

from statistics import median

RUNTIMES = ["fibreloom", "fibreloom-userfaultfd", "fibreloom-mprotect", "fibreloom-cooperative", "fibreloom-traced", "go", "java", "tokio", "may", "threads"]

# key: (work, figure, title)
ROWS = {
    "cold": ("sleep", "cold", "100,000 sleeps of 1 s, cold (s)"),
    "warm": ("sleep-twice", "warm", "the same again (s)"),
    "million": ("million", "cold", "1,000,000 sleeps (s)"),
    "cpu": ("sleep", "cpu", "CPU time for 100,000 sleeps (s)"),
    "million-cpu": ("million", "cpu", "CPU time for 1,000,000 sleeps (s)"),
    "peak": ("sleep", "peak_mib", "peak memory for 100,000 sleeps (MiB)"),
    "memory": ("park", "kib_each", "resident for each parked task (KiB)"),
    "tables": ("park", "page_tables_kib_each", "page tables for each (KiB)"),
    "after": ("park", "mib_after", "resident 10 s after they end (MiB)"),
    "ten": ("ten", "cold", "start and ten tasks (s)"),
    "ten-memory": ("ten", "mib_after", "resident then (MiB)"),
    "spawn": ("spawn", "ns", "spawn and `join_all` (ns)"),
    "loop": ("spawn-loop", "ns", "the same, joined in a loop (ns)"),
    "thread": ("spawn-thread", "ns", "`join_all` from a plain thread (ns)"),
    "thread-loop": ("spawn-thread-loop", "ns", "a loop from a plain thread (ns)"),
    "limited": ("spawn-limited", "ns", "`join_all` through a view (ns)"),
    "yield": ("yield", "ns", "yield (ns)"),
    "channel": ("channel", "ns", "channel round trip (ns)"),
    "mpsc": ("mpsc", "ns", "`std::sync::mpsc` round trip (ns)"),
    "hop": ("hop", "ns", "to IO and back, or `spawn_blocking` (ns)"),
    "write": ("write", "ns", "`write` on a plain thread (ns)"),
    "mutex": ("mutex", "ns", "pthread lock and unlock on one (ns)"),
    "late-32": ("late-32", "late_ms", "a sleep's lateness beside 32 handlers of 50 ms (ms)"),
    "late-200": ("late-200", "late_ms", "the same beside 200 (ms)"),
    "late-threads": ("late-200", "threads", "OS threads then"),
    "compute": ("compute", "cpu", "CPU time for 32 tasks that only compute (s)"),
    "redis": ("redis", "cpu", "CPU time for 5,000 `redis` clients (s)"),
    "rps-100": ("http-100", "rps", "HTTP, 100 connections (requests/s)"),
    "cpu-100": ("http-100", "cpu_us", "its CPU time for a request (µs)"),
    "p99-100": ("http-100", "p99_ms", "its p99 (ms)"),
    "rps-8000": ("http-8000", "rps", "HTTP, 8,000 connections (requests/s)"),
    "cpu-8000": ("http-8000", "cpu_us", "its CPU time for a request (µs)"),
    "p99-8000": ("http-8000", "p99_ms", "its p99 (ms)"),
}


def summarise(results):
    """For each row and runtime: the median and its spread, or else "missing" or "failed"."""

    def cell(runs, figure):
        if isinstance(runs, str):
            return runs
        values = [run[figure] for run in runs]
        return {"median": median(values), "spread": (max(values) - min(values)) / 2 / median(values)}

    rows = ((key, results[work], figure) for key, (work, figure, _) in ROWS.items() if work in results)
    return {key: {runtime: cell(runs, figure) for runtime, runs in by_runtime.items()} for key, by_runtime, figure in rows}


def targets(summary):
    def of(key, runtime="fibreloom"):
        return summary[key][runtime]["median"]

    def ratio(key, runtime, their_key=None):
        return lambda: of(key) / of(their_key or key, runtime)

    checks = [
        ("cold sleeps ÷ Go", ratio("cold", "go"), "≤", 1.05),
        ("the same without guard markers", lambda: of("cold", "fibreloom-userfaultfd") / of("cold", "go"), "≤", 1.3),
        ("KiB for each parked task", lambda: of("memory"), "≤", 9),
        *((f"{ROWS[key][2].removesuffix(' (ns)')} ÷ Go", ratio(key, "go", "spawn"), "≤", 1) for key in ["spawn", "loop", "thread", "thread-loop"]),
        ("yield ÷ Go", ratio("yield", "go"), "≤", 0.6),
        ("channel ÷ Go", ratio("channel", "go"), "≤", 0.8),
        ("`mpsc` ÷ Go's channel", ratio("mpsc", "go", "channel"), "≤", 1.3),
        ("`with_context` ÷ `spawn_blocking`", ratio("hop", "tokio"), "≤", 0.1),
        ("lateness beside 200 handlers ÷ Go", ratio("late-200", "go"), "≤", 1),
        ("ms later than on OS threads", lambda: of("late-200") - of("late-200", "threads"), "≤", 2),
        ("computation ÷ the same without preemption", ratio("compute", "fibreloom-cooperative"), "≤", 1.05),
        ("requests/s while tracing ÷ without", lambda: of("rps-100", "fibreloom-traced") / of("rps-100"), "≥", 0.85),
        ("ns added to `write`", lambda: of("write") - of("write", "threads"), "≤", 5),
        ("ns added to a lock and unlock", lambda: of("mutex") - of("mutex", "threads"), "≤", 5),
    ]
    for connections in ["100", "8000"]:
        checks += [
            (f"requests/s at {connections} ÷ Go", ratio(f"rps-{connections}", "go"), "≥", 1.1),
            (f"requests/s at {connections} ÷ tokio", ratio(f"rps-{connections}", "tokio"), "≥", 0.97),
            (f"CPU time for a request at {connections} ÷ Go", ratio(f"cpu-{connections}", "go"), "≤", 0.85),
            (f"p99 at {connections} ÷ Go", ratio(f"p99-{connections}", "go"), "≤", 1),
        ]
    measured = []
    for name, measure, relation, bound in checks:
        try:
            value = measure()
        except (KeyError, TypeError):
            continue
        met = value <= bound if relation == "≤" else value >= bound
        measured.append({"name": name, "value": value, "target": f"{relation} {bound}", "met": met})
    return measured


def number(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def tables(summary):
    def text(cell):
        return cell if isinstance(cell, str) else f"{number(cell['median'])} ±{cell['spread']:.0%}"

    def table(header, rows):
        return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])

    figures = [[ROWS[key][2], *(text(row.get(runtime, "")) for runtime in RUNTIMES)] for key, row in summary.items()]
    ratios = [[it["name"], f"{it['value']:.3f}", it["target"], "yes" if it["met"] else "**no**"] for it in targets(summary)]
    return table(["", *RUNTIMES], figures) + "\n\n" + table(["", "measured", "target", "met"], ratios)


def chart(summary):
    """A panel of bars for each of the main rows."""
    keys = [key for key in ["cold", "rps-8000", "spawn", "channel"] if key in summary]
    parts = []
    for index, key in enumerate(keys):
        left, top = index % 2 * 400 + 10, index // 2 * 150 + 22
        better = "more" if key.startswith("rps") else "less"
        parts.append(f'<text x="{left}" y="{top}" font-weight="bold">{ROWS[key][2]}: {better} is better</text>')
        cells = {name: cell for name, cell in summary[key].items() if "-" not in name and name != "threads"}
        longest = max((cell["median"] for cell in cells.values() if isinstance(cell, dict)), default=1)
        for line, (name, cell) in enumerate(cells.items(), 1):
            width, label = (0, cell) if isinstance(cell, str) else (240 * cell["median"] / longest, number(cell["median"]))
            y, colour = top + 22 * line, "#c2410c" if name == "fibreloom" else "#94a3b8"
            parts.append(
                f'<text x="{left}" y="{y}">{name}</text>'
                f'<rect x="{left + 70}" y="{y - 13}" width="{width:.0f}" height="16" fill="{colour}"/>'
                f'<text x="{left + 75 + width:.0f}" y="{y}">{label}</text>'
            )
    size = f'width="800" height="{(len(keys) + 1) // 2 * 150}"'
    header = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12"><rect {size} fill="white"/>'
    return "\n".join([header, *parts, "</svg>\n"])
