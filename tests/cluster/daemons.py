"""A private SLURM cluster of one node on loopback: real munged, slurmctld and slurmd."""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from external.declaring import free_port
from invoking import eventually

COMMON_SETTINGS = """
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=5
"""
CONFIGURATION = (
    COMMON_SETTINGS
    + """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
{binding}
SlurmUser=root
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd.log
FirstJobId={first_job}
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=32
PartitionName=test Nodes={host} Default=YES MaxTime=10 State=UP
"""
)
SEARCHED = f"{os.environ['PATH']}:/usr/sbin"


class Cluster:
    def __init__(self, home):
        outside = {
            name: value for name, value in os.environ.items() if not name.startswith(("SLURM", "SBATCH"))
        }
        self.environment = outside | {"SLURM_CONF": str(home / "slurm.conf")}

    def run(self, *command, cwd=None):
        return subprocess.run(
            command, env=self.environment, cwd=cwd, capture_output=True, text=True, timeout=120
        )

    def wait(self, *jobs_named, seconds=200):
        names = [f"--name={name}" for name in jobs_named]
        eventually(lambda: not self.run("squeue", "--noheader", *names).stdout, seconds, pause=0.5)


@contextmanager
def private_cluster():
    daemons = {name: shutil.which(name, path=SEARCHED) for name in ("munged", "slurmctld", "slurmd")}
    if not all(daemons.values()) or os.geteuid() != 0:
        pytest.skip("needs root and SLURM: run scripts/install-test-packages.sh")
    with ExitStack() as stack:
        # A short path, because a socket's may have only about a hundred characters.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp")))
        _configure(home)
        cluster = Cluster(home)

        def start(name, *options):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            daemon = subprocess.Popen([daemons[name], *options], env=cluster.environment, **quiet)
            stack.callback(_stop, daemon)

        files = ("key", "pid", "seed", "log")
        places = [f"--{kind}-file={home}/munge.{kind}" for kind in files]
        start("munged", "--foreground", "--force", f"--socket={home}/munge.socket", *places)
        eventually((home / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        eventually(lambda: "idle" in cluster.run("sinfo", "--noheader", "--format=%T").stdout.split(), 60)
        stack.callback(cluster.wait, seconds=60)
        stack.callback(cluster.run, "scancel", "--partition=test")
        yield cluster


def _configure(home):
    host = socket.gethostname().split(".")[0]
    # The daemons can be told to listen on the host name's address only, but not on any chosen one.
    on_loopback = socket.gethostbyname(host) == "127.0.0.1"
    binding = "CommunicationParameters=NoInAddrAny,NoCtldInAddrAny" if on_loopback else ""
    numbers = {"controller_port": free_port(), "node_port": free_port()}
    # MPICH names its shared memory after the job's id, so an aborted earlier run must not share ids.
    numbers["first_job"] = secrets.randbelow(10**7) + 1
    (home / "slurm.conf").write_text(CONFIGURATION.format(host=host, home=home, binding=binding, **numbers))
    (home / "munge.key").write_bytes(os.urandom(128))
    (home / "munge.key").chmod(0o600)
    (home / "state").mkdir()
    (home / "spool").mkdir()


def _stop(daemon):
    daemon.terminate()
    try:
        daemon.wait(15)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()
