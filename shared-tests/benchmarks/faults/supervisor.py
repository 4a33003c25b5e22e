"""Starts a run again and again, and does its mishaps to it."""

import multiprocessing
import os
import pickle
import shutil
import signal
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.faults import simulator
from benchmarks.faults.audit import Audit
from benchmarks.faults.cluster import is_idle
from benchmarks.faults.scenarios import FAULTS, Scenario
from dfo_core import Status
from long_runs import is_gone

NEVER = 10**9
MOST_ATTEMPTS, LONGEST_WAIT = 20, 120


def run(number, client=None, disk=None, preload=("dfo_core.engine",), evidence=None):
    """The `Audit` of one run. Dask needs a `client`, and a full disk a small file system.

    The files of a run with findings are copied to the folder `evidence`.
    """
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory(dir=disk) as store:
        supervisor = Supervisor(Scenario(number), Path(folder), Path(store), client, preload)
        try:
            supervisor.supervise(has_disk=disk is not None)
        except TimeoutError as error:
            supervisor.audit.fault("hang", str(error))
        finally:
            supervisor.open_gate(NEVER)
            supervisor.signal_all(supervisor.family(), signal.SIGKILL)
        if evidence and supervisor.audit.faults:
            for source in (folder, store):
                shutil.copytree(source, Path(evidence, str(number)), dirs_exist_ok=True)
        return supervisor.audit


class Supervisor:
    """Each mishap comes at a random call, which waits at the gate until it is prepared."""

    def __init__(self, scenario, folder, store, client, preload):
        self.scenario, self.folder, self.rng = scenario, folder, scenario.rng
        self.journal, self.junk = store / "run.jsonl", store / "junk"
        self.client = client if scenario.way == "dask" else None
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload(list(preload))
        self.audit, self.process = Audit(scenario, folder, self.journal), None
        (folder / "calls").touch()

    def supervise(self, has_disk):
        has_workers = self.scenario.way != "serial" or self.scenario.is_program
        needs = {"full disk": has_disk, "worker killed": has_workers}
        faults = self.rng.choice([f for f in FAULTS if needs.get(f, True)], self.rng.integers(2, 5))
        self.spacing = max(self.audit.whole.nfev // (len(faults) + 1), 3)
        self.open_gate(self.next_moment())
        for fault in faults.tolist():
            if self.process is None:
                self.start()
            self.wait(lambda: self.calls() >= self.moment or not self.process.is_alive(), fault)
            if not self.process.is_alive():
                break
            self.audit.hits.append(fault)
            getattr(self, fault.lower().replace(" ", "_"))()
        self.open_gate(NEVER)
        for _ in range(MOST_ATTEMPTS):
            if self.process is None:
                self.start()
            if _is_final(outcome := self.finish()):
                return self.audit.judge(outcome)
        return self.audit.fault("hang", "the run does not end")

    def kill(self):
        self.open_gate(self.next_moment())
        time.sleep(self.rng.uniform(0, 0.02))
        family = self.family()
        self.signal_all(family if self.rng.random() < 0.5 else family[:1], signal.SIGKILL)
        self.finish(family)

    def sigterm(self):
        """As from a scheduler, which may reach the evaluations well before Python."""
        family = self.family()
        self.strike(self.evaluating(), signal.SIGTERM)
        self.open_gate(self.next_moment())
        time.sleep(self.rng.uniform(0, 0.2))
        self.signal_all(self.family()[::-1], signal.SIGTERM)
        self.finish(family)

    def worker_killed(self):
        self.strike(self.evaluating()[-1:], signal.SIGKILL)
        self.open_gate(self.next_moment())

    def outage(self):
        """It lasts until a run has tested for it. Half of the runs that it stops meet it twice."""
        (self.folder / "down").touch()
        self.open_gate(NEVER)
        seen = len(simulator.events(self.folder))

        def is_waiting():
            # A sampling method asks for the start several times of its own accord.
            refused = [
                x for event, _, x in simulator.events(self.folder)[seen:] if event == "refused"
            ]
            return refused.count(simulator.START) >= self.audit.due[simulator.START]

        self.wait(lambda: (self.scenario.waits and is_waiting()) or not self.process.is_alive())
        if not self.process.is_alive():
            self.finish()
            if self.rng.random() < 0.5:
                self.start()
                self.finish()
        time.sleep(self.rng.uniform(0, 0.1))
        self.open_gate(self.next_moment())
        (self.folder / "down").unlink()
        if self.process is not None:  # It may have given up just before.
            self.wait(lambda: self.calls() >= self.moment or not self.process.is_alive())
            if not self.process.is_alive():
                self.finish()

    def outage_and_kill(self):
        (self.folder / "down").touch()
        self.kill()
        (self.folder / "down").unlink()

    def replaced(self):
        """By a copy of any age, renamed over it or written into it; or by nothing."""
        data, how = self.journal.read_bytes(), self.rng.integers(3)
        old = data[: int(len(data) * min(self.rng.uniform(0, 1.5), 1))]
        if how == 0:
            self.junk.write_bytes(old)
            self.junk.replace(self.journal)
        elif how == 1:
            self.journal.write_bytes(old)
        else:
            self.journal.unlink()
        self.open_gate(self.next_moment())
        # No journal can survive a kill that follows before the run has written again.
        self.wait(lambda: _size(self.journal) > len(data) or not self.process.is_alive())

    def full_disk(self):
        with suppress(OSError), open(self.junk, "wb", buffering=0) as junk:
            while True:
                junk.write(bytes(4096))
        self.open_gate(NEVER)
        self.finish()
        self.junk.unlink(missing_ok=True)
        self.open_gate(self.next_moment())

    def start(self):
        scheduler = self.client and self.client.scheduler.address
        arguments = self.scenario.number, str(self.folder), str(self.journal), scheduler
        simulator.note(self.folder, "attempt")
        self.audit.begin_attempt()
        process = self.context.Process(target=_attempt, args=arguments)
        process.start()
        self.process = process

    def finish(self, family=()):
        """Wait for the attempt's end. Returns its result or error, or `None` if it was killed."""
        self.wait(lambda: not self.process.is_alive(), "the end")
        # What a killed run leaves on the cluster must not wait at the gate.
        moment = self.moment
        self.open_gate(NEVER)
        self.wait(lambda: all(is_gone(one.pid) for one in family), "orphans")
        self.wait(lambda: not (self.evaluating() or self.has_program()), "evaluations")
        if self.client and family:
            self.wait(lambda: is_idle(self.client), "the cluster")
        if moment != NEVER:
            self.open_gate(self.next_moment())
        self.process, outcome, warnings = None, None, []
        if (path := self.folder / "outcome").exists():
            outcome, warnings = pickle.loads(path.read_bytes())
            path.unlink()
        self.audit.end_attempt(outcome, warnings, self.junk.exists())
        return outcome

    def calls(self):
        return sum(event == "start" for event, _, _ in simulator.events(self.folder))

    def next_moment(self):
        return max(self.calls(), 1) + int(self.rng.integers(2, 2 * self.spacing))

    def open_gate(self, moment):
        self.moment = moment
        (self.folder / "next").write_text(str(moment))
        (self.folder / "next").replace(self.folder / "gate")

    def family(self):
        if self.process is not None and self.process.is_alive():
            with suppress(psutil.Error):
                own = psutil.Process(self.process.pid)
                # A tracker is left to remove the semaphores of a killed pool.
                return [own, *(one for one in own.children(recursive=True) if not _is_tracker(one))]
        return []

    def evaluating(self):
        """The workers or programs that have begun a call and not ended it."""
        last = {pid: event for event, pid, _ in simulator.events(self.folder)}
        found = []
        for pid in (pid for pid, event in last.items() if event == "start" and not is_gone(pid)):
            with suppress(psutil.Error):
                found.append(psutil.Process(pid))
        # A process number may have gone to someone else since.
        return [one for one in found if _is_ours(one) and one.pid != self.process.pid]

    def has_program(self):
        """A killed run may have started one at the last moment, which has noted nothing yet."""
        processes = psutil.process_iter(["cmdline"]) if self.scenario.is_program else ()
        return any(str(self.folder) in (one.info["cmdline"] or ()) for one in processes)

    def strike(self, victims, number):
        if victims:
            simulator.note(self.folder, "killed", [victim.pid for victim in victims])
        self.signal_all(victims, number)

    def signal_all(self, processes, number):
        for process in processes:
            with suppress(psutil.Error):
                process.send_signal(number)

    def wait(self, condition, what="the run"):
        deadline = time.monotonic() + LONGEST_WAIT
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError(f"waiting for {what}")
            time.sleep(0.004)


def _attempt(number, *arguments):
    Scenario(number).attempt(*arguments)


def _is_final(outcome):
    """A run whose budget an outage has eaten into says that the same call goes on."""
    if isinstance(outcome, Exception) or outcome is None:
        return outcome is not None
    return outcome.status != Status.OUTAGE and "wasted" not in outcome.message


def _is_ours(process):
    with suppress(psutil.Error):
        return os.getpid() in [parent.pid for parent in process.parents()]
    return False


def _is_tracker(process):
    with suppress(psutil.Error):
        return "resource_tracker" in " ".join(process.cmdline())
    return False


def _size(path):
    with suppress(OSError):
        return path.stat().st_size
    return 0
