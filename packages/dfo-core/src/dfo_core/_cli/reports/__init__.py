"""From a journal to a summary, a table and a page."""
