"""The best point of a global search so far, and what is known of it."""

from dfo_core.engine import Point, Problem, Report


class Leader:
    """The best point so far. `is_tested` says that the test for success has seen this very one."""

    def __init__(self, problem: Problem) -> None:
        self.report, self._rank = Report(problem.start), problem.rank
        self.is_tested = False

    @property
    def point(self) -> Point:
        return self.report.point

    @property
    def margin(self) -> float:
        """By how much another value must be lower, since noise can make it so by luck."""
        return _margin(self.report)

    def consider_point(self, point: Point) -> None:
        """Lead with a lower point. The luckiest of many is often far below one that was tested."""
        excess, f = self._rank(point)
        if (excess, f + (1 + self.is_tested) * self.margin) < self._rank(self.point):
            self.report, self.is_tested = Report(point, noise=self.report.noise), False

    def consider_report(self, report: Report, is_own_run: bool) -> None:
        """Adopt a report on the leader; in noise any of its own run's, unless clearly higher."""
        is_level = report.point.f <= self.point.f + max(self.margin, _margin(report))
        if report.point is self.point or (is_own_run and report.is_noisy and is_level):
            self.is_tested &= report.point is self.point
            self.report = report


def _margin(report: Report) -> float:
    return 0.0 if report.noise is None else 2 * float(report.noise[0, 0])
