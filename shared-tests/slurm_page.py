"""The scripts that the manual gives for SLURM, as a user would copy them."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "slurm.md"


def script(language):
    (code,) = re.findall(rf"^```{language}\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S)
    return code
