"""`global_search=True`: local runs, from starts that are chosen from all that has been seen."""
