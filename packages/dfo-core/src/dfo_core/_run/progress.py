"""The progress bar."""


class ProgressBar:
    def __init__(self, name: str, budget: int) -> None:
        from tqdm.auto import tqdm  # noqa: PLC0415  (slow to import, and seldom needed)

        self._bar = tqdm(desc=name, total=budget, unit="eval")

    def advance(self, fun: float, maxcv: float, count: int) -> None:
        self._bar.set_postfix_str(f"fun={fun:.6g}, maxcv={maxcv:.2g}", refresh=False)
        self._bar.update(count)

    def close(self) -> None:
        self._bar.close()
