#!/usr/bin/env python3
"""The CPU time that Debian's Apache and stunnel take for a request, under the launcher over that without it.

Usage: benches/servers.py LAUNCHER [PAIRS [NAME...]]. It needs apache2-bin, stunnel4, openssl and wrk.
"""

import os
import re
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

CONNECTIONS, SECONDS = 100, 4

APACHE = """
LoadModule mpm_worker_module /usr/lib/apache2/modules/mod_mpm_worker.so
LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
ServerName localhost
Listen 127.0.0.1:{port}
DocumentRoot {folder}
PidFile {folder}/{port}.pid
ErrorLog {folder}/{port}.log
User nobody
Group nogroup
MaxKeepAliveRequests 0
ServerLimit 1
StartServers 1
ThreadLimit 200
ThreadsPerChild 200
MaxRequestWorkers 200
MaxSpareThreads 400
"""

STUNNEL = """
foreground = quiet
syslog = no
[http]
accept = 127.0.0.1:{port}
connect = 127.0.0.1:{behind}
cert = {folder}/key.pem
"""


@contextmanager
def server(command, text, **values):
    """Runs a server whose last argument is a file with this text, and gives its port and its process."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = values["folder"] / f"{port}.conf"
    settings.write_text(text.format(port=port, **values))
    process = subprocess.Popen([*command, settings], start_new_session=True)
    try:
        for _ in range(200):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.025)
        yield port, process.pid
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def cpu_seconds(pid):
    """Those of the process and of its children."""
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK") + sum(map(cpu_seconds, children))


def microseconds_per_request(scheme, port, pid):
    before = cpu_seconds(pid)
    wrk = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{SECONDS}s", f"{scheme}://127.0.0.1:{port}/page"]
    output = subprocess.run(wrk, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in output, output
    return (cpu_seconds(pid) - before) * 1e6 / int(re.search(r"(\d+) requests in", output)[1])


def measure(name, launcher, folder):
    apache = ["/usr/sbin/apache2", "-DFOREGROUND", "-f"]
    if name == "apache":
        with server([*launcher, *apache], APACHE, folder=folder) as (port, pid):
            return microseconds_per_request("http", port, pid)
    with server(apache, APACHE, folder=folder) as (behind, _):
        with server([*launcher, "stunnel4"], STUNNEL, folder=folder, behind=behind) as (port, pid):
            return microseconds_per_request("https", port, pid)


def main(launcher, pairs=5, *names):
    with tempfile.TemporaryDirectory() as folder:
        folder = Path(folder)
        folder.chmod(0o755)
        (folder / "page").write_text("x" * 1000)
        key = ["-newkey", "rsa:2048", "-nodes", "-subj", "/CN=localhost", "-keyout", "key.pem", "-out", "key.pem"]
        subprocess.run(["openssl", "req", "-x509", *key], cwd=folder, check=True, capture_output=True)
        for name in names or ["apache", "stunnel"]:
            runs = [(measure(name, [launcher], folder), measure(name, [], folder)) for _ in range(int(pairs))]
            ours, plain = (statistics.median(times) for times in zip(*runs))
            ratio = statistics.median(ours / plain for ours, plain in runs)
            print(f"{name}: {ours:.0f} µs against {plain:.0f} µs; the median ratio is {ratio:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
