"""Fault injection: seeded runs are hit by mishaps, and resumed until they end.

It imports nothing here, since each worker that a run starts loads `simulator`.

The mishaps are SIGKILL to Python, a worker or a program; SIGTERM to the evaluations and then to
Python; an outage; a journal that is deleted or replaced by a copy of any age; and with `--disk` a
full file system. The simulator's own log shows what has finished. A run must keep all of that, have
only true values, and end with the history and result of the undisturbed run.

Two things are not injected, since a run cannot survive them: an outage that is over before its
test, and a kill between a journal's replacement and the next record.
"""
