"""A SLURM cluster of several nodes on one machine, each with its own network, name, processes and /dev/shm.

The nodes are namespaces, joined by a bridge on the head node. They have no route to anything else, share the
machine's files as over a network file system, and vanish with the processes that hold them.
"""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from cluster.daemons import COMMON_SETTINGS, SEARCHED, Cluster
from invoking import eventually

HOSTS = ("head", "n1", "n2", "n3")
CONFIGURATION = (
    COMMON_SETTINGS
    + """\
ClusterName=nodes
SlurmctldHost=head
SlurmUser=root
AuthInfo=socket=/dev/shm/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile=/dev/shm/slurmctld.pid
SlurmdPidFile=/dev/shm/slurmd.pid
SlurmctldLogFile={home}/head.log
SlurmdLogFile={home}/%n.log
MessageTimeout=30
NodeName=n[1-3] CPUs=32
PartitionName=test Nodes=ALL Default=YES MaxTime=10 State=UP
"""
)
# MPI looks for its network in /sys, which must be mounted afresh to show this namespace's.
BOOT = """
set -e
hostname "$1"
mount --bind "$2/hosts" /etc/hosts
mount -t tmpfs shm /dev/shm
mkdir /dev/shm/cgroup /dev/shm/tmp
mount --rbind /sys/fs/cgroup /dev/shm/cgroup
mount -t sysfs sysfs /sys
mount --move /dev/shm/cgroup /sys/fs/cgroup
ip link set lo up
munged --force --key-file="$2/munge.key" $(printf -- '--%s=/dev/shm/munge.%s ' \\
    socket socket pid-file pid seed-file seed log-file log)
echo booted
read _
if [ "$1" = head ]; then slurmctld -D; else slurmd -D; fi
"""


class Nodes(Cluster):
    """Commands run on the head node. Each node's temporary folder is its own."""

    def __init__(self, home):
        super().__init__(home)
        self.environment |= {"TMPDIR": "/dev/shm/tmp", "PATH": SEARCHED}
        self.pids = {}

    def on(self, host):
        """The start of a command that runs there."""
        return ["nsenter", f"--target={self.pids[host]}", "--net", "--uts", "--ipc", "--mount", "--pid", "--"]

    def run(self, *command, cwd=None, host="head"):
        return super().run(*self.on(host), "env", f"--chdir={cwd or '/'}", *map(str, command))

    def crash(self, host):
        """The cable goes first, so that nobody is told. SLURM would notice only after minutes."""
        self.run("ip", "link", "set", f"to-{host}", "down").check_returncode()
        os.kill(self.pids.pop(host), signal.SIGKILL)
        self.run("scontrol", "update", f"NodeName={host}", "State=DOWN", "Reason=dead").check_returncode()


@contextmanager
def several_nodes():
    tools = ("ip", "munged", "nsenter", "slurmctld", "slurmd", "unshare")
    if os.geteuid() != 0 or not all(shutil.which(tool, path=SEARCHED) for tool in tools):
        pytest.skip("needs root, SLURM and iproute2: run scripts/install-test-packages.sh")
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("needs the right to make namespaces, which a container has only if it is privileged")
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nodes-", dir="/tmp")))
        addresses = {host: f"192.0.2.{number}" for number, host in enumerate(HOSTS, 1)}
        lines = [f"{address} {host}\n" for host, address in addresses.items()]
        (home / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home))
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o600)
        (home / "state").mkdir()
        nodes = Nodes(home)
        machines = [_boot(stack, nodes, host, home) for host in HOSTS]
        _wire(nodes, addresses)
        for machine in machines:
            print(file=machine.stdin, flush=True)
        eventually(lambda: nodes.run("sinfo", "--noheader", "--format=%T %D").stdout == "idle 3\n", 90)
        yield nodes


def _boot(stack, nodes, host, home):
    spaces = ["--net", "--uts", "--ipc", "--mount", "--pid", "--mount-proc", "--kill-child"]
    machine = subprocess.Popen(
        ["unshare", *spaces, "bash", "-c", BOOT, "boot", host, home],
        env=nodes.environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stack.enter_context((home / f"{host}.stderr").open("w")),
        text=True,
    )
    stack.enter_context(machine)
    stack.callback(machine.kill)
    assert machine.stdout.readline() == "booted\n", (home / f"{host}.stderr").read_text()
    listing = subprocess.run(["pgrep", "--parent", str(machine.pid)], capture_output=True, check=True)
    nodes.pids[host] = int(listing.stdout)
    return machine


def _wire(nodes, addresses):
    def ip(host, arguments):
        target = f"--target={nodes.pids[host]}"
        subprocess.run(
            ["nsenter", target, "--net", "ip", *arguments.split()], env=nodes.environment, check=True
        )

    ip("head", "link add eth0 type bridge")
    for host, address in addresses.items():
        if host != "head":
            ip("head", f"link add to-{host} type veth peer name eth0 netns {nodes.pids[host]}")
            ip("head", f"link set to-{host} master eth0 up")
        ip(host, f"address add {address}/24 dev eth0")
        ip(host, "link set eth0 up")
