"""The parts of an SQP step that several solvers share."""
