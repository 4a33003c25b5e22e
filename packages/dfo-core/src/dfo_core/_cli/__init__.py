"""The `dfo` command: study files, NOMAD's parameter files, and reports."""
