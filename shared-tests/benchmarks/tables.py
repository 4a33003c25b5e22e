"""What a benchmark finds: printed as Markdown tables, and kept for the manual to save."""

# By the first title of each table, or the name given to `keep`.
FINDINGS = {}


def print_table(header, rows, name=None):
    header, kept = [*map(str, header)], []
    print("\n" + markdown(header, []))
    for row in rows:
        kept.append([*map(str, row)])
        print(_line(kept[-1]), flush=True)
    keep(name or header[0], [header, *kept])


def keep(name, finding):
    FINDINGS[name] = finding


def markdown(header, rows):
    return "\n".join([_line(header), "|" + "---|" * len(header), *map(_line, rows)])


def _line(cells):
    return "| " + " | ".join(cells) + " |"
