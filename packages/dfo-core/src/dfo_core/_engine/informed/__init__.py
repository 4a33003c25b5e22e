"""Steps that are taken from the evaluations of earlier runs, before an algorithm starts."""
