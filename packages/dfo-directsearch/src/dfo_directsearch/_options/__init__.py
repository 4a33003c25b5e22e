"""Categorical variables: which option is best, with the other variables set to suit each."""
