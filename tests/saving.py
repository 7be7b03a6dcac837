"""The ways in which editors, spreadsheets and Windows save a text file of numbers."""

import re

from hypothesis import strategies as st

SAVINGS = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "line_end": st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", "\n\n"]),
        "marks": st.sampled_from(
            [(" ", "."), ("\t", "."), ("   ", "."), (",", "."), (";", "."), (";", ","), ("\t", ",")]
        ),
        "is_padded": st.booleans(),
        "ends_its_last_line": st.booleans(),
    }
)


def saved(text, saving):
    (between, decimal), lines = saving["marks"], []
    for line in text.splitlines():
        if re.fullmatch(r"[-+\d.e\s]+", line):
            line = between.join(word.replace(".", decimal) for word in line.split())
        lines.append(line + between * 2 * saving["is_padded"])
    return (saving["line_end"].join(lines) + saving["line_end"] * saving["ends_its_last_line"]).encode(
        saving["encoding"]
    )
