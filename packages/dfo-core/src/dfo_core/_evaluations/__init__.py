"""The table of evaluations, the goals that judge its rows, and the view that algorithms get."""
