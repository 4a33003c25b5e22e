"""Design the lightest coil spring that meets limits on deflection, stress, surge and size.

This is the tension spring of Belegundu and Arora. The best known weight is 0.0126652.
"""

from dfo_core import Outputs, check_point
from dfo_linesearch import log_dfl


def simulate(design):
    """Stands for a simulation: one run gives the weight and all four limits, each <= 0."""
    wire, coil, turns = design
    index = coil / wire
    deflection = coil**3 * turns / (71785 * wire**4)
    stress = index * (4 * index - 1) / (12566 * wire**2 * (index - 1)) + 1 / (5108 * wire**2)
    surge_frequency = 140.45 * wire / (coil**2 * turns)
    return Outputs(
        (turns + 2) * coil * wire**2,
        ineq=[1 - deflection, stress - 1, 1 - surge_frequency, (wire + coil) / 1.5 - 1],
    )


bounds = [(0.05, 0.2), (0.25, 1.3), (2, 15)]
result = log_dfl(simulate, [0.1, 0.6, 8], bounds=bounds)  # the start is infeasible
check = check_point(simulate, result.x, bounds=bounds)

print(result)
print("\nWire diameter {:.4f}, coil diameter {:.4f}, {:.2f} turns".format(*result.x))
print(f"KKT residual from an independent check: {check.kkt_residual:.0e}")
