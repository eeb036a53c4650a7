"""What the readers of tables share: headings and empty cells as people write them."""

from __future__ import annotations

import re

from smp.expressions.syntax import clean_name, narrowed

DELIMITERS = ",;\t|"
MOST_TITLE_ROWS = 100
# What people write in a cell that does not apply.
BLANK = re.compile(r"n[/.]?\s?a\.?|none|null|nan|[-–—−]+", re.IGNORECASE)


def folded(text: str) -> str:
    """Without what people vary: letter case, spaces, hyphens and underscores."""
    return " ".join(re.sub("[_-]", " ", narrowed(clean_name(text)).casefold()).split())


def heading_of(cell: str) -> str:
    """A column's name, without a unit in brackets."""
    return folded(re.sub(r"[(\[].*", "", narrowed(cell), flags=re.DOTALL))
